"""LAPACK's dimensionless test ratios, evaluated in extended precision where NumPy has it."""

import numpy as np

from tests.support.matrices import eps


def wide(x):
    x = np.asarray(x)
    if x.size > 20_000:  # NumPy has no fast product in long double
        return x.astype(np.promote_types(x.dtype, "float64"))
    return x.astype(np.clongdouble if x.dtype.kind == "c" else np.longdouble)


def norm(x):
    return np.abs(wide(x)).sum(0).max(initial=0)


def _relative(error, size):
    return 0.0 if error == 0 else error / size


def qr_residual(a, q, r):
    error = norm(wide(a) - wide(q) @ wide(r))
    return _relative(error, norm(a)) / (max(len(a), 1) * eps(a.dtype) / 2)


def orthogonality(q):
    error = norm(np.eye(q.shape[1]) - wide(q).conj().T @ wide(q))
    return error / (max(len(q), 1) * eps(q.dtype) / 2)


def consistent(a, b, x):
    error = norm(wide(b) - wide(a) @ wide(x))
    return _relative(error, norm(a) * norm(x)) / (max(a.shape) * eps(a.dtype) / 2)


def optimal(a, b, x):
    unit = wide(a) / (norm(a) or 1)
    error = norm(unit.conj().T @ (wide(b) - wide(a) @ wide(x)))
    return _relative(error, norm(b)) / (max(a.shape) * eps(a.dtype) / 2)


def similarity(a, t, z):
    error = norm(wide(a) - wide(z) @ wide(t) @ wide(z).conj().T)
    return _relative(error, norm(a)) / (max(len(a), 1) * eps(a.dtype))


def eigenvectors(a, values, vectors):
    error = norm(wide(a) @ wide(vectors) - wide(vectors) * wide(values))
    return _relative(error, norm(a) * norm(vectors)) / (max(len(a), 1) * eps(a.dtype))


def below(limit, label, **ratios):
    for name, ratio in ratios.items():
        assert ratio < limit, f"{label}: {name} ratio is {ratio}"  # NaN fails


def check_qr(label, a, q, r):
    a, q, r = map(np.asarray, (a, q, r))
    assert q.dtype == r.dtype == a.dtype
    assert not np.tril(r, -1).any(), f"{label}: R is not triangular"
    assert (np.diag(r).real >= 0).all(), f"{label}: the diagonal of R is negative"
    assert not np.diag(r).imag.any(), f"{label}: the diagonal of R is complex"
    below(30, label, residual=qr_residual(a, q, r), orthogonality=orthogonality(q))
