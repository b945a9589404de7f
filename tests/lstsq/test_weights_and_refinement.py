import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support import exact
from tests.support.differences import assert_close
from tests.support.matrices import DTYPES, conditioned, dense, eps, grid

METHODS = ["auto", "qr", "pivoted", "svd", "normal"]
SHAPES = [(7, 4), (4, 7)]


@pytest.mark.usefixtures("unoptimised")
def test_known_ridge():
    x, residuals, _ = jaxqr.lstsq(np.eye(3, 2) * [1, 2], np.arange(1.0, 4), ridge=1)
    assert_close((x, residuals), (np.array([0.5, 0.8]), 0.25 + 0.16 + 9))


@pytest.mark.parametrize(
    ("method", "shape"), grid(METHODS, SHAPES, quick=[("auto", s) for s in SHAPES], cycle=True)
)
def test_weights_and_ridge_against_mpmath(rng, method, shape):
    a, b = dense(rng, shape, "complex128"), dense(rng, shape[:1], "complex128")
    weights, ridges = rng.random(shape[0]) * (np.arange(shape[0]) != 1), np.array([1e-3, 1, 1e20])
    x, residuals, _ = map(
        np.asarray, jaxqr.lstsq(a, b, method=method, weights=weights, ridge=ridges)
    )
    for i, ridge in enumerate(ridges):
        expected = exact.solve(a, b, weights, ridge)
        np.testing.assert_allclose(x[i], expected, rtol=1e-9)
        assert_close(residuals[i], weights @ abs(a @ expected - b) ** 2)


@pytest.mark.parametrize(("shape",), grid([(4, 9), (40, 170)], quick=[((4, 9),)]))
def test_a_wide_ridge_fit_with_a_row_in_other_units(rng, shape):
    a = dense(rng, shape, "float32")
    a[1] *= 1e7
    b = np.float32(a @ dense(rng, shape[1:]))
    sizes = np.linalg.norm(np.float64(a), axis=1)
    rows = np.c_[a, np.eye(len(a)) / 2] / sizes[:, None]
    x = np.linalg.lstsq(rows, b / sizes)[0][: shape[1]]
    assert_close(jaxqr.lstsq(a, b, ridge=0.25).x, x, 1e-5)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("result",), grid(["misfit", "resid"], quick=[("misfit",)]))
def test_the_gradient_of_a_wide_ridge_fit_in_small_and_in_large_units(rng, result):
    a, b = dense(rng, (4, 9), "float32"), dense(rng, (4,), "float32")

    def misfit(a, b, ridge):
        if result == "misfit":
            return jaxqr.lstsq(a, b, ridge=ridge).residuals.sum()
        return (jaxqr.diagnostics(a, b, ridge=ridge).resid ** 2).sum()

    def plain(a, b):
        return (jnp.linalg.solve(a @ a.T / 0.01 + np.eye(4), b) ** 2).sum()

    ours = jax.jit(jax.grad(misfit, (0, 1)))
    expected = jax.grad(plain, (0, 1))(np.float64(a), np.float64(b))
    for s, t in (1e-8, 1e-12), (1e8, 1e14):
        a_bar, b_bar = map(np.float64, ours(*map(np.float32, (s * a, t * b, 0.01 * s * s))))
        assert_close((a_bar * s / t**2, b_bar / t), expected, 1e-4)


@pytest.mark.usefixtures("unoptimised")
def test_negative_parameters_give_nan(rng):
    weights, ridge = np.array([[1.0, 1, 1], [1, -1, 1], [1, 1, 1]]), np.array([0.0, 0, -1])
    x = jaxqr.lstsq(dense(rng, (3, 2)), np.ones(3), weights=weights, ridge=ridge).x
    assert np.isnan(x).tolist() == [[False] * 2, [True] * 2, [True] * 2]


@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_of_the_residuals_of_several_columns(rng):
    a, b, w = dense(rng, (7, 4)), dense(rng, (7, 3)), np.arange(7.0)

    def ours(a, b, w):
        return jaxqr.lstsq(a, b, weights=w, ridge=0.5).residuals.sum()

    def by_hand(a, b, w):
        aw = a.T * w[None]
        x = jnp.linalg.solve(aw @ a + 0.5 * np.eye(4), aw @ b)
        return (w @ (a @ x - b) ** 2).sum()

    assert_close(*(jax.jit(jax.grad(f, (0, 1, 2)))(a, b, w) for f in (ours, by_hand)))


@pytest.mark.parametrize(("shape", "order"), grid(SHAPES, [1, 2], quick=[(s, 1) for s in SHAPES]))
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_at_zero_weight_and_zero_ridge(rng, shape, order):
    """Against the same solution written with `jnp.linalg.solve`, which is smooth across zero."""
    a, b, (m, n) = dense(rng, shape), dense(rng, shape[:1]), shape

    def ours(a, w, ridge):
        return jaxqr.lstsq(a, b, weights=w, ridge=ridge).x.sum()

    def direct(a, w, ridge):
        if m > n:
            return jnp.linalg.solve(a.T @ (w[:, None] * a) + ridge * np.eye(n), a.T @ (w * b)).sum()
        return (a.T @ jnp.linalg.solve(w[:, None] * a @ a.T + ridge * np.eye(m), w * b)).sum()

    derivative = jax.grad if order == 1 else jax.hessian
    ours, direct = (jax.jit(derivative(f, (0, 1, 2))) for f in (ours, direct))
    ones, holed = np.ones(m), 1.0 * (np.arange(m) != 2)
    points = [(ones, 0.0), (holed, 0.5)] + [(holed, 0.0)] * (m > n) + [(ones, 1e-13)] * (order == 1)
    for w, ridge in points:
        # Without a ridge, the weights of a wide fit have no effect.
        assert_close(ours(a, w, ridge), direct(a, w, ridge), 1e-8, scale=float(m < n))


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(12, 5), (5, 12)], DTYPES, also=[((12, 5), "float32")]),
)
def test_refinement_reaches_the_last_digit_and_never_harms(rng, shape, dtype):
    kappas = np.geomspace(1, 0.02 / eps(dtype), 24)
    a = np.stack([conditioned(rng, shape, kappa, dtype) for kappa in kappas])
    b = a @ dense(rng, (shape[1], 1), dtype)
    b[::2] += dense(rng, b[::2].shape, dtype)
    with jax.enable_x64(dtype in ("float64", "complex128")):
        plain, refined = (np.asarray(jaxqr.lstsq(a, b, refine=r).x)[..., 0] for r in (False, True))
    for kappa, a_i, b_i, x, better in zip(kappas, a, b, plain, refined, strict=True):
        expected = exact.solve(a_i, b_i)
        before, after = (abs(y - expected).max() / abs(expected).max() for y in (x, better))
        assert after <= max(before, eps(dtype)), kappa
        assert after <= 2 * eps(dtype) or kappa**2 * eps(dtype) > 1, kappa


@pytest.mark.wide
@pytest.mark.parametrize("shape", SHAPES)
def test_refinement_with_weights_and_ridge(rng, shape):
    a, b = conditioned(rng, shape, 1e3, "float32"), dense(rng, shape[:1], "float32")
    weights, ridge = rng.random(shape[0], "float32"), np.float32(1e-6)
    x = jaxqr.lstsq(a, b, weights=weights, ridge=ridge, refine=True).x
    assert_close(x, exact.solve(a, b, weights, ridge), 2 * eps("float32"))
