"""Boolean weights: the fit of the rows that are left, at the cost of an ordinary fit."""

import jax
import numpy as np
import pytest

import jaxqr
from tests.support.differences import assert_close
from tests.support.matrices import dense, grid

FITS = {
    "auto": lambda a, b, w: jaxqr.lstsq(a, b, weights=w)[:2],
    "ridge": lambda a, b, w: jaxqr.lstsq(a, b, weights=w, ridge=0.5, refine=True)[:2],
    "rcond": lambda a, b, w: jaxqr.lstsq(a, b, 0.5, weights=w)[:2],
    "covariance": lambda a, b, w: jaxqr.covariance(a, weights=w),
    "nnls": lambda a, b, w: jaxqr.nnls(a, b, weights=w)[:2],
    "constraints": lambda a, b, w: jaxqr.lstsq(a, b, weights=w, constraints=(np.ones((1, 3)), [1]))[
        :2
    ],
}


@pytest.mark.parametrize(
    ("name", "shape"),
    grid(["auto"], [(7, 3), (4, 6), (4, 3), (2100, 3)], quick=[("auto", (7, 3))])
    + grid(list(FITS)[1:], [(7, 3)]),
)
@pytest.mark.usefixtures("unoptimised", "no_light_fits")
def test_values_and_derivatives_are_those_without_the_masked_rows(rng, name, shape):
    """The masked rows hold NaN, and so do their tangents. They get a gradient of exactly zero."""
    (a, da), (b, db) = dense(rng, (2, *shape)), dense(rng, (2, shape[0], 2))
    mask = ~np.isin(np.arange(shape[0]), [0, 2])
    a[0], b[2, 1], da[~mask], db[~mask] = np.nan, np.inf, np.nan, np.nan

    @jax.jit
    def everything(a, b, da, db, weights):
        value, pushed = jax.jvp(lambda a, b: FITS[name](a, b, weights), (a, b), (da, db))
        return value, pushed, jax.vjp(lambda a, b: FITS[name](a, b, weights), a, b)[1](value)

    *found, gradients = everything(a, b, da, db, mask)
    *expected, expected_gradients = everything(a[mask], b[mask], da[mask], db[mask], None)
    found, expected = (found, [g[mask] for g in gradients]), (expected, list(expected_gradients))
    assert_close(found, expected, scale=1e-10)  # the misfit may be a square of rounding errors
    assert not any(np.asarray(g)[~mask].any() for g in gradients)


@pytest.mark.usefixtures("unoptimised")
def test_a_batch_of_masks_for_one_matrix(rng):
    a, b, masks = dense(rng, (5, 2)), dense(rng, (5,)), rng.random((100, 5)) < 0.5
    x, _, rank = jaxqr.lstsq(a, b, weights=masks)
    assert_close(x, np.stack([np.linalg.lstsq(a[mask], b[mask])[0] for mask in masks]))
    assert np.array_equal(rank, np.minimum(masks.sum(1), 2))


def test_no_kernel_for_stiff_weights_is_compiled():
    def loops(weights):
        gradient = jax.grad(lambda a, b, w: jaxqr.lstsq(a, b, weights=w).x.sum())
        return jax.jit(gradient).lower(np.eye(9, 4), np.ones(9), weights).as_text().count(".while")

    assert loops(None) == loops(np.ones(9, bool)) < loops(np.ones(9))
