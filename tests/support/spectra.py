"""Positive definite matrices with chosen spectra, and derivatives of their functions."""

import mpmath
import numpy as np
import scipy.linalg

from tests.support.matrices import eps, orthonormal


def spectra(n, dtype):
    u = eps(dtype)
    even = np.linspace(1, 3, n)
    found = {f"spread {k}": np.geomspace(1, u**-k, n) for k in (0.3, 0.6, 0.7)}
    for k in (0.4, 0.65):
        found[f"close {k}"] = np.where(np.arange(n) == 1, 1 + u**k, even)
    found["repeated"] = np.where(np.arange(n) < max(n // 2, 2), 1, even + 1)
    found["repeated below"] = np.where(np.arange(n) < max(n // 2, 2), 1, 1000 * even)
    found["repeated above"] = np.where(np.arange(n) < max(n // 2, 2), 4, even / 3)
    return found


def positive_definite(rng, n, dtype):
    """Matrices by name. From order 64 in double precision their eigenvectors are exact."""
    found = {}
    for name, values in spectra(n, dtype).items():
        q = orthonormal(rng, n, n, dtype)
        if _is_exact(n, dtype):
            q, unit = _hadamard(n), 2.0 ** np.floor(np.log2(values.max() * n) - 50)
            values = rng.permutation(np.round(values / unit) * unit)
        found[name] = (q * values) @ q.conj().T
    if not _is_exact(n, dtype):
        grades, q = np.geomspace(1, eps(dtype) ** 0.4, n), orthonormal(rng, n, n, dtype)
        core = (q * np.linspace(1, 3, n)) @ q.conj().T
        found["graded down"] = grades[:, None] * core * grades
        found["graded up"] = found["graded down"][::-1, ::-1]
    return {name: ((a + a.conj().T) / 2).astype(dtype) for name, a in found.items()}


def _is_exact(n, dtype):
    return n >= 64 and dtype == "float64"


def _hadamard(n):
    return scipy.linalg.hadamard(n) / np.sqrt(n)


def exact_eigh(a):
    """Ascending eigenvalues and their vectors, each right to the last digit of ``a``'s type."""
    n = len(a)
    if _is_exact(n, a.dtype):
        values = (_hadamard(n) @ a[0].astype(np.longdouble) * np.sqrt(n)).astype(float)
        return np.sort(values), _hadamard(n)[:, np.argsort(values)]
    wide = np.promote_types(a.dtype, "float64")
    if wide != a.dtype and n > 8:
        return np.linalg.eigh(a.astype(wide))
    with mpmath.workdps(120):
        values, vectors = mpmath.eigh(mpmath.matrix(a.astype(wide).tolist()))
    return np.array(values.tolist(), float)[:, 0], np.array(vectors.tolist(), wide)


def derivative(values, vectors, table, e):
    """Of f(A) along E, from the table of f's divided differences."""
    return (
        vectors
        @ (table(values[:, None], values) * (vectors.conj().T @ e @ vectors))
        @ vectors.conj().T
    )


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
