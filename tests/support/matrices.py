"""Seeded test matrices, after the types in LAPACK's test suite."""

import itertools

import numpy as np
import pytest

DTYPES = ("float32", "float64", "complex64", "complex128")

# A fit that Gram-Schmidt takes only because it is little work. `no_light_fits` lets it.
LIGHT = (101, 18)


def grid(*axes, quick=(), cycle=False, also=()):
    """Every combination of the axes, as pytest parameters; all but ``quick`` are marked wide.

    With ``cycle``, the values of the last axis take turns instead, since each costs a compilation.
    The cases in ``also`` are then there whatever the turn.
    """
    cases = list(itertools.product(*axes))
    if cycle:
        turns = zip(itertools.product(*axes[:-1]), itertools.cycle(axes[-1]))
        cases = [(*case, last) for case, last in turns]
    return listed([*also, *cases], quick)


def listed(cases, quick=()):
    """These cases as pytest parameters, marked wide; and before them the ``quick`` ones."""
    return [
        pytest.param(*case, marks=() if case in quick else pytest.mark.wide, id=_label(case))
        for case in dict.fromkeys([*quick, *cases])
    ]


def _label(case):
    return "-".join("x".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in case)


def eps(dtype):
    return float(np.finfo(dtype).eps)


def dense(rng, shape, dtype="float64"):
    x = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x).astype(dtype)


def orthonormal(rng, m, n, dtype):
    return np.linalg.qr(dense(rng, (m, n), np.promote_types(dtype, "float64")))[0]


def conditioned(rng, shape, kappa, dtype="float64"):
    """Singular values in geometric progression from 1 to 1/kappa."""
    (m, n), k = shape, min(shape)
    u, v = orthonormal(rng, m, k, dtype), orthonormal(rng, n, k, dtype)
    return ((u * np.geomspace(1, 1 / kappa, k)) @ v.conj().T).astype(dtype)


def cosines(rng, shape, dtype):
    """Orthogonal waves along the long side. The first is constant, and its sums are not exact."""
    n, m = sorted(shape)
    a = (1 + rng.random()) * np.cos(np.pi * np.outer((np.arange(m) + 0.5) / m, np.arange(n)))
    return (a if a.shape == shape else a.T).astype(dtype)


def of_rank(rng, shape, rank, dtype="float64"):
    wide = np.promote_types(dtype, "float64")
    return (dense(rng, (shape[0], rank), wide) @ dense(rng, (rank, shape[1]), wide)).astype(dtype)


def extreme_scales(dtype):
    """Norms near underflow and near overflow, as LAPACK chooses them."""
    small = float(np.finfo(dtype).tiny) / eps(dtype)
    return small, 1 / small


def full_rank_types(rng, shape, dtype):
    tame = conditioned(rng, shape, 2, dtype)
    small, large = extreme_scales(dtype)
    eye = np.eye(*shape, dtype=dtype)
    return {
        "identity": eye,
        "diagonal": eye * (1 + rng.random(shape)),
        "upper": np.triu(tame) + 2 * eye,
        "lower": np.tril(tame) + 2 * eye,
        "kappa 2": tame,
        "kappa sqrt(0.1/eps)": conditioned(rng, shape, np.sqrt(0.1 / eps(dtype)), dtype),
        "kappa 0.1/eps": conditioned(rng, shape, 0.1 / eps(dtype), dtype),
        "near underflow": tame * small,
        "near overflow": tame * large,
    }


def all_types(rng, shape, dtype):
    holed = dense(rng, shape, dtype)
    holed[:, ::3] = 0
    return full_rank_types(rng, shape, dtype) | {
        "dense": dense(rng, shape, dtype),
        "zero": np.zeros(shape),
        "ones": np.ones(shape),
        "zero columns": holed,
        "half rank": of_rank(rng, shape, min(shape) // 2, dtype),
    }


def stack(types, dtype):
    """One batch of all the types, so that one compilation tests them all."""
    return np.stack(list(types.values())).astype(dtype)


def eigenvalue_types(rng, n, dtype):
    def similar(t):
        q = orthonormal(rng, n, n, dtype)
        return q @ t @ q.conj().T

    jordan = np.eye(n) + np.eye(n, k=1)
    grades = np.geomspace(1, eps(dtype), n)
    turns = np.kron(np.eye(n), [[0.5, 2], [-1, 0.5]])[:n, :n] + np.triu(dense(rng, (n, n)), 2)
    return all_types(rng, (n, n), dtype) | {
        "Jordan": jordan,
        "lower Jordan": jordan.T,
        "hidden Jordan": similar(jordan),
        "nilpotent": np.eye(n, k=-1),
        "graded spectrum": similar(np.diag(grades)),
        "graded downwards": grades[:, None] * dense(rng, (n, n), dtype) * grades,
        "graded upwards": grades[::-1, None] * dense(rng, (n, n), dtype) * grades[::-1],
        "badly scaled": grades[:, None] * dense(rng, (n, n), dtype) / grades,
        "clustered": similar(np.diag(1 + 4 * eps(dtype) * np.arange(n))),
        "conjugate pairs": similar(turns),
        "cyclic": np.roll(np.eye(n), 1, axis=0),
        "Hessenberg": np.triu(dense(rng, (n, n), dtype), -1),
        "nearly triangular": np.triu(dense(rng, (n, n), dtype))
        + eps(dtype) ** 2 * np.eye(n, k=1 - n),
    }
