"""An explicit rcond: what it cuts, and the derivative of what is left."""

import jax
import numpy as np
import pytest

import jaxqr
from tests.support import exact
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import conditioned, dense, grid

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_known_answers():
    assert_close(jaxqr.pinv(np.float32([[1, 1], [0, 0.1]]), 0.1)[0, 1], 0.0249372, 1e-6)

    def first(t):
        a = np.diag(np.float32([1, 0.05])) + t * np.float32([[0, 1], [1, 0]])
        return jaxqr.lstsq(a, np.float32([0, 1]), 0.1, method="svd").x[0]

    assert_close(jax.jvp(first, (np.float32(0),), (np.float32(1),))[1], 1 / 0.95, 1e-6)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(4, 4), (3, 7), (70, 20), (2100, 5)], ["float64", "complex128"], cycle=True),
)
@pytest.mark.usefixtures("no_light_fits")
def test_singular_values_are_cut_as_in_numpy(rng, shape, dtype):
    """The cutoffs close in on the least singular value, where the fast route must give way."""
    a, b = conditioned(rng, shape, 100, dtype), dense(rng, shape[:1], dtype)
    cutoffs = np.r_[0, 1e-4, 0.004, 0.0099, 0.0101, 0.03, 0.09, 0.5, 0.99, 1.01]
    x, residuals, rank = jaxqr.lstsq(a, b, cutoffs)
    expected = np.stack([np.linalg.pinv(a, rcond) for rcond in cutoffs])
    assert rank.tolist() == [np.linalg.matrix_rank(a, rtol=rcond) for rcond in cutoffs]
    assert_close((x, residuals), (expected @ b, (abs(a @ expected @ b - b) ** 2).sum(1)))
    assert_close(jaxqr.pinv(a, cutoffs), expected)
    assert_close(jaxqr.project(a, b, cutoffs), a @ expected @ b)


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(6, 4), (4, 6), (30, 20), (20, 30)])
def test_a_cutoff_that_cuts_nothing_costs_no_digits(rng, shape):
    a = conditioned(rng, shape, 3) * rng.permutation(np.geomspace(1, 1e-50, shape[1]))
    b = dense(rng, shape[:1])
    x, expected = np.asarray(jaxqr.lstsq(a, b, 0.0).x), exact.solve(a, b)
    assert np.linalg.norm(x - expected) < 1e-11 * np.linalg.norm(expected)
    assert np.linalg.norm(a @ (x - expected)) < 1e-11


@pytest.mark.parametrize(
    ("method", "shape", "order"),
    grid(["auto", "pivoted"], [(5, 3), (3, 5)], [1]) + grid(["svd", "pivoted"], [(4, 3)], [2]),
)
def test_derivatives_of_the_truncated_answer(rng, method, shape, order):
    dtype = "complex128" if order == 1 else "float64"
    a = np.stack([conditioned(rng, shape, kappa, dtype) for kappa in [30, 2] * 4])
    b, w = dense(rng, (shape[0], 2), dtype), 1 + rng.random(shape[0])

    def fit(a, b, w=None, ridge=None):
        return jaxqr.lstsq(
            a, b, 0.1, method=method, weights=w, ridge=w if w is None else 1e-3 * ridge
        )

    args = (a, b, w, np.float64(1)) if order == 1 else (a[0], b)
    assert np.ravel(fit(*args).rank)[0] == 2
    check_derivatives(fit, args, order)


@pytest.mark.wide
@pytest.mark.parametrize(("shape", "order"), [((5, 3), 1), ((3, 4), 2)])
def test_derivatives_of_pinv_with_equal_values_on_each_side_of_the_cut(shape, order):
    for second in (1, 0.05):
        a = np.eye(*shape) * np.array([1, second, 0.05, 1][: shape[1]])
        check_derivatives(pinv, (a,), order if second == 1 else 1)


def pinv(a):
    return jaxqr.pinv(a, 0.1)
