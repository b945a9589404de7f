import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support import matrices, ratios
from tests.support.differences import assert_close
from tests.support.matrices import DTYPES, dense, grid

SHAPES = [(1, 1), (3, 2), (10, 5), (5, 10), (70, 50)]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(SHAPES, DTYPES, also=[((10, 5), "float32"), ((70, 50), "complex128")], cycle=True),
)
def test_lapack_ratios_and_rank(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a, k = matrices.stack(types, dtype), min(shape)
    known = {"zero": 0, "ones": 1, "half rank": k // 2, "near underflow": k, "near overflow": k}
    for name, a_i, q, r, p, rank in zip(
        types, a, *map(np.asarray, jaxqr.qr_pivoted(a)), strict=True
    ):
        assert sorted(p) == list(range(shape[1]))
        ratios.check_qr(name, a_i[:, p], q, r)
        assert (np.diff(np.diag(r).real) <= 0).all()
        assert rank == known.get(name, rank), name


@pytest.mark.parametrize("shape", [(8, 6), (4, 7)])
def test_pivots_are_lapacks_even_when_norms_cancel(rng, shape):
    a = 1 + 1e-9 * dense(rng, shape)
    assert list(jaxqr.qr_pivoted(a).P) == list(scipy.linalg.qr(a, pivoting=True)[2])


@pytest.mark.usefixtures("unoptimised")
def test_gradient_of_vmap_with_different_pivots(rng):
    a = dense(rng, (9, 4, 3))
    assert len(np.unique(jaxqr.qr_pivoted(a).P, axis=0)) > 1
    assert_close(jax.grad(lambda a: (jax.vmap(jaxqr.qr_pivoted)(a).R ** 2).sum())(a), 2 * a)


def test_empty():
    assert list(jaxqr.qr_pivoted(np.zeros((0, 3))).P) == [0, 1, 2]


def test_rank():
    units = np.diag([1e-20, 1, 1e20])
    assert jaxqr.qr_pivoted(np.eye(3, k=1)).rank == 2
    assert jaxqr.qr_pivoted(units).rank == 3
    assert jaxqr.qr_pivoted(units, rcond=1e-30).rank == 2
