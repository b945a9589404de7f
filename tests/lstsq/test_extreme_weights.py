"""Weights far apart, and rows of weight zero that hold no data."""

import functools
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support import exact
from tests.support.differences import assert_close, check_derivatives, inexact
from tests.support.matrices import LIGHT, conditioned, dense, eps, grid
from tests.support.meshes import cpu_mesh

LINE = np.float32([[1, 0], [1, 1], [1, 2]])


@pytest.mark.parametrize(("method",), grid(["auto", "qr", "pivoted", "svd"], quick=[("auto",)]))
@pytest.mark.usefixtures("unoptimised")
def test_a_line_through_a_heavy_point(method):
    weights = np.float32([[1, 1e14, 1], [1e-36, 1e38, 1e-36], [1e14, 1, 1], [1, 1, 1e30]])
    weights = np.r_[weights, np.float32([[1.1e20, 1, 1.3e20]])]
    x, residuals, rank = jaxqr.lstsq(LINE, np.float32([0, 2, 5]), method=method, weights=weights)
    assert_close(x, np.array([[-0.5, 2.5], [-0.5, 2.5], [0, 2.4], [-0.2, 2.6], [0, 2.5]]), 1e-6)
    np.testing.assert_allclose(residuals, [0.5, 0.5e-36, 0.2, 0.2, 0.25], rtol=1e-5)
    assert list(rank) == [2] * 5


def stiff_weights(rng, m, n, dtype):
    """A few heavy rows anywhere, several levels, and every row on a level of its own."""
    top = 1e30 if eps(dtype) > 1e-10 else 1e60
    found = []
    for heavy in np.geomspace(1e2, top, 29):
        w = rng.uniform(0.5, 1, (3, m))
        w[0, rng.integers(m)] *= heavy
        w[1, rng.choice(m, min(n, m) - 1, replace=False)] *= heavy ** rng.random(min(n, m) - 1)
        w[2] *= heavy ** (rng.random(m) ** (m // n + 1))
        found += list(w)
    return np.array(found).astype(np.finfo(dtype).dtype)


def on_shards(a, b, weights):
    mesh = cpu_mesh((4,), ("rows",))
    return jaxqr.distributed.lstsq(a, b, weights=weights, mesh=mesh, axis_name="rows")


@pytest.mark.wide
@pytest.mark.parametrize(
    ("solve", "shape", "dtype"),
    [
        (jaxqr.lstsq, (9, 4), "float32"),
        (jaxqr.lstsq, (9, 4), "complex128"),
        (jaxqr.lstsq, (4, 7), "float32"),
        (jaxqr.lstsq, (2048, 3), "float32"),
        (jaxqr.lstsq, LIGHT, "float32"),
        (functools.partial(jaxqr.lstsq, ridge=0.5), (4, 7), "float64"),
        (functools.partial(jaxqr.lstsq, ridge=0.5), (7, 4), "float32"),
        (on_shards, (12, 5), "float32"),
    ],
)
@pytest.mark.usefixtures("no_light_fits")
def test_against_mpmath(rng, solve, shape, dtype):
    a, b = dense(rng, shape, dtype), dense(rng, shape[:1], dtype)
    weights = stiff_weights(rng, *shape, dtype)[:: 1 if shape[0] < 100 else 11]
    ridge = getattr(solve, "keywords", {}).get("ridge", 0)
    x, _, rank = map(np.asarray, solve(a, b, weights=weights))
    assert (rank == min(shape)).all()
    for x_i, w in zip(x, weights, strict=True):
        expected = exact.solve(a, b, w, ridge)
        assert np.linalg.norm(x_i - expected) < 300 * eps(dtype) * np.linalg.norm(expected), w


@pytest.mark.wide
def test_nearly_dependent_columns_are_not_taken_for_rounding_error(rng):
    weights = np.float32(np.exp(-(np.linspace(0, 3, 12) ** 2)))
    roots = np.sqrt(weights)[:, None]
    for kappa in (1e6, 3e6):
        a = np.stack([conditioned(rng, (12, 5), kappa, "float32") for _ in range(200)])
        b = np.float32(a @ dense(rng, (200, 5, 1)) + 1e-3 * dense(rng, (200, 12, 1)))
        x, _, rank = jax.device_get(jaxqr.lstsq(a, b, weights=weights))
        assert rank.min() >= 4
        expected = np.linalg.pinv(np.float64(a) * roots) @ (np.float64(b) * roots)
        errors = np.linalg.norm(x - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert np.median(errors[rank == 5]) < kappa * eps("float32") / 4


@pytest.mark.wide
def test_a_wide_fit_whose_singular_values_have_no_gap(rng):
    a = np.stack([conditioned(rng, (20, 60), 1e9, "float32") for _ in range(20)])
    b, roots = np.float32(a @ dense(rng, (20, 60, 1))), np.geomspace(1, 0.01, 20, dtype="float32")
    x = np.float64(jaxqr.lstsq(a, b, weights=roots**2).x)
    left, size = (np.linalg.norm(roots * y[..., 0], axis=1) for y in (a @ x - b, b))
    assert (left < 300 * eps("float32") * size).all()


@pytest.mark.wide
def test_heavy_rows_that_repeat_beside_a_row_in_other_units(rng):
    """That row makes the columns look nearly dependent, although nothing cancels in the others."""
    a, weights = dense(rng, (200, 12, 5), "float32"), np.float32([1e30] * 3 + [1] * 9)
    a[:, 2], a[:, 5] = 2 * a[:, 0], 1e6 * a[:, 5]
    x = dense(rng, (200, 5, 1))
    found, _, rank = jax.device_get(jaxqr.lstsq(a, np.float32(a @ x), weights=weights))
    assert np.percentile(abs(found - x).max(1)[rank == 5], 98) < 1e-4


@pytest.mark.wide
def test_heavy_rows_that_repeat_and_columns_that_do(rng):
    a, b = dense(rng, (40, 3), "float32"), dense(rng, (40,), "float32")
    a[:30] = a[0] * 2.0 ** rng.integers(-2, 3, (30, 1))
    w = np.float32(np.where(np.arange(40) < 30, 1e25, 1))
    expected = exact.solve(a, b, w)
    x, _, rank = jaxqr.lstsq(np.c_[a, a[:, 2]], b, weights=w)
    assert rank == 3
    assert_close(x, expected[[0, 1, 2, 2]] * [1, 1, 0.5, 0.5], 1e-5)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_weights_that_even_out_the_rows(rng):
    a, b = dense(rng, (6, 3), "float32"), dense(rng, (6,), "float32")
    units = np.float32([1e12, 1, 1, 1e-9, 1, 1])
    x, _, rank = jaxqr.lstsq(units[:, None] * a, units * b, weights=units**-2)
    assert rank == 3
    assert_close(x, np.linalg.lstsq(a, b)[0], 1e-5)

    a[:, 2], units = a[:, 0] - a[:, 1], np.float32([1e4, 1, 1, 1, 1, 1])
    x, _, rank = jaxqr.lstsq(units[:, None] * a, units * b, weights=units**-2)
    assert rank == 2
    assert_close(x, np.linalg.lstsq(a, b, 1e-5)[0], 1e-5)


@pytest.mark.wide
def test_gradient_with_a_pinned_intercept():
    """The columns are well conditioned here, yet the heavy row's residual is all rounding."""
    a, b, w = LINE * np.float32([0.3, 1]), np.float32([0.7, 2, 5]), np.float32([1e14, 1, 1])
    found = jax.grad(lambda a: jaxqr.lstsq(a, b, weights=w).x[1])(a)
    expected = np.zeros(a.shape)
    for entry in np.ndindex(a.shape):
        step = np.zeros(a.shape)
        step[entry] = 1e-6
        ahead, behind = (exact.solve(a + h * step, b, w)[1] for h in (1, -1))
        expected[entry] = (ahead - behind) / 2e-6
    assert_close(found, expected, 1e-5)


@pytest.mark.wide
@pytest.mark.parametrize(
    ("shape", "rank", "order"), [((6, 3), 3, 1), ((3, 5), 3, 1), ((5, 3), 2, 2)]
)
@pytest.mark.usefixtures("unoptimised")
def test_derivatives(rng, shape, rank, order):
    dtype = "complex128" if order == 1 else "float64"
    u, v, b = (dense(rng, s, dtype) for s in [(shape[0], rank), (rank, shape[1]), (shape[0], 1)])
    heavy = np.where(np.arange(shape[0]) == 1, 1e40, 1)

    def fit(u, v, w, ridge=None):
        return jaxqr.lstsq(u @ v, b, weights=heavy * w, ridge=ridge)

    args = (u, v, 1 + rng.random(shape[0]), np.float64(1))
    check_derivatives(fit, args if order == 1 else args[:3], order)


@pytest.mark.parametrize(("shape",), grid([(6, 2), (4, 5), (2050, 2)], quick=[((6, 2),)]))
@pytest.mark.usefixtures("unoptimised", "no_light_fits")
def test_a_row_of_weight_zero_is_absent(rng, shape):
    m = shape[0]
    a, b, w = dense(rng, shape), dense(rng, (m, 2)), np.r_[0, 0, 1 + rng.random(m - 2)]

    def loss(a, b, w):
        x, residuals, rank = jaxqr.lstsq(a, b, weights=w)
        return x.sum() + residuals.sum(), (x, rank)

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    (a_bar, b_bar, w_bar), (x, rank) = gradient(a, b, w)
    assert_close(x, np.linalg.lstsq(*(np.sqrt(w)[:, None] * y for y in (a, b)))[0])
    assert w_bar[0] != 0
    for bad in (np.nan, np.inf, 1e300):
        for which in range(2):
            data = [a.copy(), b.copy()]
            data[which][0, -1] = bad
            found, results = gradient(*data, w)
            assert_close((found[:2], found[2][1:], results), ((a_bar, b_bar), w_bar[1:], (x, rank)))
            assert found[2][0] == 0 or (bad, which) == (1e300, 1)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_missing_data_under_other_transformations():
    a, w = np.ones((2, 1)), np.array([1.0, 0])

    def mean(scale, b):
        return jaxqr.lstsq(a * scale, b * scale**2, weights=w, refine=True).x[0]

    b = np.array([[1, np.nan], [3, 5], [2, np.inf]] * 3)
    assert_close(jax.vmap(mean, (None, 0))(1.0, b), b[:, 0])
    assert_close(jax.vmap(jax.jacfwd(mean), (None, 0))(1.0, b), b[:, 0])
    assert jnp.isnan(jaxqr.lstsq(a, b[0], weights=w[::-1]).x)


@pytest.mark.wide
@pytest.mark.parametrize("rcond", [None, 0.2])
@pytest.mark.usefixtures("unoptimised")
def test_sharded_gradient_of_a_stiff_or_truncated_fit_with_missing_data(rng, rcond):
    a, b = dense(rng, (12, 3)) * [1, 1, 0.05], dense(rng, (12,))
    w = np.r_[1 + rng.random(10), 0, 1e30 if rcond is None else 1]
    a[10, 0] = np.nan

    def gradient(solve):
        def loss(a, b, w):
            x, residuals, _ = solve(a, b, rcond, weights=w, ridge=1e-4 * w[0])
            return x.sum() + residuals

        return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))(a, b, w)

    mesh = cpu_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    sharded = functools.partial(jaxqr.distributed.lstsq, mesh=mesh, axis_name="rows")
    assert_close(gradient(sharded), gradient(jaxqr.lstsq))


@pytest.mark.usefixtures("unoptimised")
def test_double_weights_keep_their_range_beside_single_data():
    weights = [[1, 1e-50, 3e-50], [1e-60, 1e-60, 3e-60], [1e60, 1e10, 3e10], [1, 1, 1e-300]]
    a, b = np.float32([[1, 0], [0, 1], [0, 1]]), np.float32([1, 2, 6])

    def fit(log_weights):
        x, _, rank = jaxqr.lstsq(a, b, weights=jnp.exp(log_weights))
        return x[:, 1].sum(), (x, rank)

    slopes, (x, rank) = jax.jit(jax.grad(fit, has_aux=True))(np.log(weights))
    assert x.dtype == np.float32
    assert rank.tolist() == [2] * 4
    assert_close(x, np.array([[1, 5]] * 3 + [[1, 2]]), 1e-6)
    assert_close(slopes, np.array([[0, -0.75, 0.75]] * 3 + [[0, 0, 0]]), 1e-5)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_double_weights_that_even_out_single_rows(rng):
    a, b, units = dense(rng, (6, 3)), dense(rng, (6,)), np.array([1e27, 1, 1, 1, 1, 1])
    given, weights = (np.float32(units[:, None] * a), np.float32(units * b)), units**-2
    x, residuals, _ = jaxqr.lstsq(*given, weights=weights)
    assert_close([x, residuals[None]], list(np.linalg.lstsq(a, b)[:2]), 1e-5)
    assert_close(jaxqr.covariance(given[0], weights=weights), np.linalg.inv(a.T @ a), 1e-5)


@pytest.mark.wide
@pytest.mark.parametrize(
    "fit",
    [
        jaxqr.nnls,
        functools.partial(jaxqr.lstsq, refine=True, ridge=0.5),
        functools.partial(jaxqr.lstsq, rcond=0.3),
        functools.partial(jaxqr.lstsq, ridge=0.5, constraints=(LINE[2:], np.float32([1]))),
        lambda a, b, weights: [jaxqr.covariance(a, weights=weights)],
        lambda a, b, weights: jaxqr.lstsq(a.T, b[:2], weights=weights[:2], ridge=0.5),
        on_shards,
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_double_weights_give_what_single_ones_do(rng, fit):
    a, b, weights = np.float32(rng.random((8, 2))), np.float32(rng.random(8)), rng.random(8)

    def loss(weights):
        results = inexact(fit(a, b, weights=weights))
        return sum(y.sum() for y in results), results

    with jax.set_mesh(cpu_mesh((4,), ("rows",))) if fit is on_shards else nullcontext():
        double, single = map(jax.jit(jax.grad(loss, has_aux=True)), (weights, np.float32(weights)))
    assert all(y.dtype == np.float32 for y in double[1])
    assert_close(double, single, 1e-4)
