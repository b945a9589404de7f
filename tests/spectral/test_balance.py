"""Balancing against SciPy's, and the control problem that needs it."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from examples import lqr
from tests.support import matrices
from tests.support.differences import assert_close
from tests.support.matrices import dense, eps, grid


@pytest.mark.parametrize(
    ("n", "dtype"), grid([5, 40], ["float32", "complex128"], quick=[(5, "float32")])
)
def test_an_exact_similarity_with_about_the_norm_of_scipys(rng, n, dtype):
    types = matrices.eigenvalue_types(rng, n, dtype)
    for k in range(50):
        units = 10 ** rng.uniform(-6, 6, n)
        types[f"units {k}"] = units[:, None] * dense(rng, (n, n), dtype) / units
    a = matrices.stack(types, dtype)
    for name, member, b, scales in zip(types, a, *map(np.asarray, jaxqr.balance(a)), strict=True):
        assert (np.frexp(scales)[0] == 0.5).all(), name
        if name.startswith("units"):
            assert np.array_equal(b, member * (scales / scales[:, None])), name
        theirs = scipy.linalg.matrix_balance(member, permute=False)[0]
        assert abs(b).max() <= 8 * abs(theirs).max(), name


def test_the_scales_are_constants_to_a_derivative(rng):
    a, e = dense(rng, (2, 3, 3)) * np.array([[[1], [1e4], [1e-4]]])
    (_, scales), (db, dscales) = jax.jvp(jaxqr.balance, (a,), (e,))
    scales = np.asarray(scales)
    assert scales.max() > 100 * scales.min()
    assert np.array_equal(db, e * (scales / scales[:, None]))
    assert not dscales.any()


@pytest.mark.parametrize(("dtype",), grid(["float32", "float64"]))
def test_a_riccati_equation_with_costs_far_apart(dtype):
    solve, expected = jax.jit(lqr.riccati), np.array([[3**0.5, 1], [1, 3**0.5]])
    for q in (1e-8, 1, 1e4, 1e8, 1e12):
        problem = np.eye(2, k=1), np.array([[0], [q**-0.5]]), q * np.eye(2)
        with jax.numpy_dtype_promotion("standard"):
            p = solve(*(x.astype(dtype) for x in problem))
        assert p.dtype == dtype
        assert_close(np.asarray(p, float) / q, expected, 50 * eps(dtype))
