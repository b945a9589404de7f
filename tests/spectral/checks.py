"""What it means for each spectral factorization to be right."""

import numpy as np
import scipy.optimize

from tests.support import ratios


def check_similarity(label, a, t, z, limit=20):
    ratios.below(
        limit, label, residual=ratios.similarity(a, t, z), orthogonality=ratios.orthogonality(z) / 2
    )


def check_phases(label, v):
    near_largest = abs(v) >= (1 - 1e-5) * abs(v).max(0)
    assert (near_largest & (v.imag == 0) & (v.real > 0)).any(0).all(), label


def check_hessenberg(label, a, h, q):
    check_similarity(label, a, h, q)
    assert not np.tril(h, -2).any(), label
    assert np.array_equal(np.diag(h, -1), abs(np.diag(h, -1))), label


def check_schur(label, a, t, z, limit=20):
    check_similarity(label, a, t, z, limit)
    check_phases(label, z)
    assert not np.tril(t, -1 if np.iscomplexobj(t) else -2).any(), label
    tops = np.flatnonzero(np.diag(t, -1))
    assert (np.diff(tops) > 1).all(), label
    assert np.array_equal(t[tops, tops], t[tops + 1, tops + 1]), label
    assert (np.sign(t[tops, tops + 1]) == -np.sign(t[tops + 1, tops])).all(), label


def check_eig(label, a, values, vectors):
    ratios.below(20, label, residual=ratios.eigenvectors(a, values, vectors))
    check_phases(label, vectors)
    assert abs(np.linalg.norm(vectors, axis=0) - 1).max() < 4 * len(a) * np.finfo(a.dtype).eps, (
        label
    )


def check_eigh(label, a, values, vectors):
    check_similarity(label, a, np.diag(values), vectors)
    check_phases(label, vectors)
    assert (np.diff(values) >= 0).all(), label


def distance(values, expected):
    """The largest error, with the two sets matched up."""
    gaps = abs(np.subtract.outer(np.asarray(values), np.asarray(expected)))
    return gaps[scipy.optimize.linear_sum_assignment(gaps)].max()
