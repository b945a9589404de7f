"""Each entry of a derivative keeps its own digits, whatever the units of a row or a column.

`benchmarks.units` has the measure. It is taken here on every route, and then come single fits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from benchmarks.units import measure
from tests.support import exact
from tests.support.matrices import conditioned, dense, grid, listed
from tests.support.meshes import cpu_mesh
from tests.support.spectra import relative_error

pytestmark = pytest.mark.usefixtures("unoptimised")


def with_options(**options):
    return lambda a, b: jaxqr.lstsq(a, b, **options).x


def weighted(a, b, solve=jaxqr.lstsq):
    """The units of the rows move into the weights, so the derivative in those counts too."""
    sizes = jnp.linalg.norm(a, axis=1)
    over = (1 / sizes).astype(a.dtype)
    return solve(a * over[:, None], b * over, weights=sizes**2).x


def with_absent_rows(a, b, dtype):
    a, b = (jnp.insert(x, 1, jnp.nan, axis=0) for x in (a, b))
    return jaxqr.lstsq(a, b, weights=(np.arange(len(a)) != 1).astype(dtype)).x


def on_shards(a, b, **options):
    mesh = cpu_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    return jaxqr.distributed.lstsq(a, b, mesh=mesh, axis_name="rows", **options)


def many_sides(a, b, **options):
    """b becomes hundreds of columns, each a multiple of it, and their solutions are averaged."""
    multiples = np.linspace(1, 2, 600).astype(b.dtype)[None]
    found = jaxqr.lstsq(a, b[:, None] * multiples, **options)
    return found._replace(x=(found.x / multiples).mean(1))


def by_nnls(a, b):
    """With the columns turned so that the whole solution is positive."""
    signs = jnp.sign(jax.lax.stop_gradient(jaxqr.lstsq(a, b).x))
    return signs * jaxqr.nnls(a * signs[None], b).x


def constrained(a, b):
    """With one more column, whose coefficient has to be zero."""
    c = np.eye(1, a.shape[1] + 1, a.shape[1], a.dtype)
    return jaxqr.lstsq(jnp.c_[a, a[:, 0] + b], b, constraints=(c, 0 * c[:, 0])).x[:-1]


FITS = {name: with_options(method=name) for name in ("auto", "fast", "qr", "pivoted", "svd")}
FITS |= {
    "weights": weighted,
    "mask": functools.partial(with_absent_rows, dtype=bool),
    "zero weight": functools.partial(with_absent_rows, dtype="float32"),
    "zero ridge": with_options(ridge=0.0),
    "rcond": with_options(rcond=3e-7),
    "rcond pivoted": with_options(rcond=3e-7, method="pivoted"),
    "refine": with_options(refine=True),
    "sharded": lambda a, b: on_shards(a, b).x,
    "sharded weights": functools.partial(weighted, solve=on_shards),
    "many sides": lambda a, b: many_sides(a, b).x,
    "many sides, weights": functools.partial(weighted, solve=many_sides),
    "pinv": lambda a, b: jaxqr.pinv(a) @ b,
    "project": lambda a, b: jaxqr.lstsq(a, jaxqr.project(a, b)).x,
    "nnls": by_nnls,
    "constraints": constrained,
}
SINGLE, DOUBLE = "float32", "complex128"
SMALL = [(9, 4), (3, 7)]
CASES = [
    # Gram-Schmidt, then Householder in panels, the Gram matrix, and TSQR
    *(("auto", shape, SINGLE, None) for shape in [*SMALL, (5, 5), (1000, 5), (100, 80), (80, 100)]),
    *(("auto", shape, SINGLE, None) for shape in [(600, 20), (20, 600), (11000, 4)]),
    *(("auto", shape, DOUBLE, None) for shape in [*SMALL, (159, 40), (11000, 4), (4, 11000)]),
    ("auto", (9, 4), "complex64", None),
    *(("auto", shape, SINGLE, None) for shape in [(100, 40), (4, 3000)]),  # Gram-Schmidt again
    ("qr", (3000, 4), SINGLE, None),
    *((name, shape, SINGLE, None) for name in ("qr", "weights", "pinv") for shape in SMALL),
    *((name, (9, 4), SINGLE, None) for name in ("fast", "mask", "zero weight", "zero ridge")),
    *((name, (9, 4), SINGLE, None) for name in ("refine", "project", "nnls", "constraints")),
    *(("weights", shape, "float64", None) for shape in [(9, 4), (600, 20)]),
    *((name, (12, 4), SINGLE, None) for name in ("sharded", "sharded weights")),
    ("mask", (3, 7), SINGLE, None),
    *((name, (9, 4), SINGLE, None) for name in ("many sides", "many sides, weights")),
    ("many sides", (3, 7), DOUBLE, None),
    # deficient rank
    *((name, shape, SINGLE, 3) for name in ("auto", "rcond") for shape in [(9, 4), (4, 7)]),
    *((name, (9, 4), SINGLE, 3) for name in ("svd", "rcond pivoted", "weights", "pinv")),
    ("pivoted", (4, 7), DOUBLE, 3),
    ("many sides", (9, 4), SINGLE, 3),
    ("auto", (600, 20), SINGLE, 15),
]


@pytest.mark.newest
@pytest.mark.parametrize(("name", "shape", "dtype", "rank"), listed(CASES, quick=CASES[:1]))
def test_derivatives_keep_their_digits(name, shape, dtype, rank):
    errors = measure(FITS[name], shape, dtype, 100 if max(shape) < 20 else 20, rank)
    largest, limit = 1e4 if min(shape) <= 16 else 1e3, 1e-3 if shape[0] == shape[1] else 1e-4
    if np.finfo(dtype).bits == 64:
        largest, limit = 1e9, 1e-10
    for heavy in ("row", "column"):
        for s in (1, largest**0.25, largest**0.5, largest):
            gradient, forward, hessian = found = errors(heavy, s)
            assert max(gradient, forward, hessian / 10) < limit, (heavy, s, found)


@pytest.mark.parametrize(("shape", "heavy"), grid([(9, 4)], ["row"]) + grid([(3, 7)], ["column"]))
def test_one_matrix_at_a_time(shape, heavy):
    gradient, forward, hessian = measure(FITS["auto"], shape, SINGLE, alone=True)(heavy, 1e4)
    assert max(gradient, forward, hessian / 10) < 1e-4


@pytest.mark.parametrize(("shape",), grid([(9, 4), (4, 7)]))
def test_a_cut_that_is_not_negligible(shape):
    """The cutoff falls among the singular values that are not due to the heavy row or column."""

    def truncated(a, b):
        """Not `jnp.linalg.lstsq`, whose newest derivative treats what was cut off as zero."""
        u, s, vh = jnp.linalg.svd(a, full_matrices=False)
        return vh.T @ jnp.where(s > 8e-4 * s[0], u.T @ b / s, 0)

    errors = measure(with_options(rcond=8e-4), shape, SINGLE, reference=truncated)
    for heavy in ("row", "column"):
        gradient, forward, hessian = errors(heavy, 1e3)
        assert max(gradient, forward, hessian / 10) < 1e-4


def single(*arrays):
    return [np.float32(x) for x in arrays]


def first(a, b):
    return jaxqr.lstsq(a, b).x[0]


def test_a_square_system_with_a_heavy_row():
    a_bar, b_bar = jax.grad(first, (0, 1))(*single([[0.1, 0.2], [300, 400]], [1, 3]))
    np.testing.assert_allclose([a_bar[1, 0], b_bar[1]], [0.1997, 0.01], 1e-5)


def test_a_tall_fit_with_a_heavy_row():
    def system(s):
        return single([[s, s], [1, 2], [1, 3]], [s, 2, 4])

    np.testing.assert_allclose(jax.grad(first, 1)(*system(1e5))[0], 1.6e-5, 1e-5)
    b_bar = jax.grad(lambda a, b: jaxqr.lstsq(a, b).residuals, 1)(*system(1e4))
    np.testing.assert_allclose(b_bar[0], 4e-5, 1e-4)


def test_a_wide_ridge_with_a_heavy_column():
    a, b, cotangent = single([[1e4, 2, 3], [4e4, 5, 7]], [1, 2], [2e4, 1, 1])
    a_bar = jax.grad(lambda a: jaxqr.lstsq(a, b, ridge=0.1).x @ cotangent)(a)
    np.testing.assert_allclose(a_bar[0, 1:], [0.3022, 0.5037], 2e-4)


@pytest.mark.parametrize(
    ("shape", "rows", "columns", "method"),
    listed(
        [((20, 100), 3, 0, "auto"), ((20, 100), 2, 3, "auto"), ((20, 100), 3, 3, "pivoted")],
        [((5, 12), 3, 0, "auto"), ((5, 12), 3, 0, "pivoted")],
    ),
)
def test_a_small_ridge_on_wide_rows_that_are_uneven_and_nearly_dependent(
    rng, shape, rows, columns, method
):
    """The sizes of the rows lie within 10^±``rows``, and those of the columns likewise."""
    (m, n), count = shape, 40
    rows, columns = (10 ** rng.uniform(-d, d, (count, k)) for d, k in ((rows, m), (columns, n)))
    a = np.stack([n**0.5 * conditioned(rng, shape, 1000) for _ in range(count)])
    a, b = a * rows[..., None] * columns[:, None], dense(rng, (count, m)) * rows
    given = single(a, b, dense(rng, (count, n)) * columns)

    def by_qr(a, b):
        q, r = jnp.linalg.qr(jnp.c_[a, np.eye(m) / 64].T)
        return (q @ jax.scipy.linalg.solve_triangular(r.T, b, lower=True))[:n]

    def results(solve, a, b, cotangent):
        x, pull = jax.vjp(jax.vmap(solve), a, b)
        return np.asarray(x), np.asarray(pull(cotangent)[0] * a).reshape(count, -1)

    ours = results(with_options(ridge=64.0**-2, method=method), *given)
    for found, expected in zip(ours, results(by_qr, *map(np.float64, given)), strict=True):
        errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert np.quantile(errors, 0.9) < 1e-4


@pytest.mark.wide
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("weights", [None, np.float32([1, 1e-9, 0, 3, 1e6])])
def test_a_tiny_ridge_on_wide_rows_that_are_dependent_and_disagree(rng, dtype, weights):
    left, right = (np.round(3 * dense(rng, shape, dtype)) for shape in ((20, 5, 3), (20, 3, 9)))
    a, b = left @ right, dense(rng, (20, 5), dtype)
    for ridge in np.float32([1e-20, 1e-26]):
        x = np.asarray(jaxqr.lstsq(a, b[..., None], weights=weights, ridge=ridge).x[..., 0])
        expected = np.array([exact.solve(*fit, weights, ridge) for fit in zip(a, b, strict=True)])
        errors = np.linalg.norm(x - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert errors.max() < 1e-4


@pytest.mark.wide
def test_pivoting_keeps_the_small_singular_values_of_a_wide_ridge_fit(rng):
    points, centres = np.sort(rng.random((60, 1)), 0), np.linspace(0, 1, 90)
    a, ridge = np.exp(-30 * (points - centres) ** 2), 2.0**-16
    a, b = single(a, a @ dense(rng, (90,)) + 1e-3 * dense(rng, (60,)))
    u, s, vh = np.linalg.svd(np.float64(a), full_matrices=False)
    expected = (b @ u * s / (s**2 + ridge)) @ vh
    assert relative_error(jaxqr.lstsq(a, b, ridge=ridge, method="pivoted").x, expected) < 3e-4


@pytest.mark.wide
def test_a_second_derivative_of_a_wide_fit_with_a_heavy_row():
    a, b = single([[1, 2, 3], [4e5, 5e5, 7e5]], [1, 2])
    np.testing.assert_allclose(jax.hessian(first)(a, b)[0, 1, 0, 1], 5.3994, 1e-4)


@pytest.mark.wide
def test_a_deficient_wide_fit_with_a_heavy_column(rng):
    a = rng.integers(-9, 10, (4, 3)) @ rng.integers(-9, 10, (3, 7)) * 2.0 ** (13 * np.eye(7)[2])
    b, cotangent = dense(rng, (4,)), dense(rng, (7,))
    found = jax.vjp(lambda a: jaxqr.lstsq(a, np.float32(b)).x, np.float32(a))[1](
        np.float32(cotangent)
    )
    expected = jax.vjp(lambda a: jnp.linalg.lstsq(a, b, 1e-12)[0], a)[1](cotangent)
    found, expected = (np.asarray(x[0]) * a for x in (found, expected))
    assert np.linalg.norm(found - expected) < 2e-5 * np.linalg.norm(expected)


def test_a_projection_on_the_whole_space_does_not_move():
    a, b = single([[1, 1], [1, 1.0001]], [1, 0.3])
    assert abs(jax.jacrev(jaxqr.project)(a, b)).max() < 1e-5


@pytest.mark.wide
def test_the_gradient_of_an_ill_conditioned_pinv():
    (a,) = single([[1, 1], [1, 1.0003], [1, 1.0006]])
    b, step = a.sum(1), 1e-9 * np.eye(3, 2) * [1, 0]
    slope = (exact.solve(a + step, b)[0] - exact.solve(a - step, b)[0]) / 2e-9
    assert slope == pytest.approx(-1668, rel=1e-3)
    assert jax.grad(lambda a: (jaxqr.pinv(a) @ b)[0])(a)[0, 0] == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize(("count",), grid([1, 16], quick=[(1,)]))
def test_a_gradient_in_b_whose_loss_underflows(count):
    a, b = np.float32([[[1, 1], [1, 2], [1, 3]]] * count), np.float32([[1, 2, 4]] * count)
    gradient = jax.jit(jax.vmap(jax.grad(lambda a, b: (jaxqr.lstsq(a, b).x ** 2).sum() / 2, 1)))
    inverse = np.linalg.pinv(np.float64(a[0]))
    for scale in np.float32([1e-20, 1e-30]):
        np.testing.assert_allclose(
            gradient(a, scale * b)[0], inverse.T @ inverse @ b[0] * scale, 1e-4
        )


@pytest.mark.wide
def test_a_second_derivative_of_the_covariance_with_graded_rows(rng):
    a, change = dense(rng, (2, 100, 8, 4), SINGLE)
    a *= np.geomspace(1e4, 1, 8, dtype=SINGLE)[:, None] ** np.float32(2) / np.float32(1e4)

    def bend(covariance, a, change):
        gradient = jax.grad(lambda a: jnp.log(covariance(a).diagonal()).sum())
        return a * jax.jvp(gradient, (a,), (a * change,))[1]

    def by_qr(a):
        z = jnp.linalg.inv(jnp.linalg.qr(a, "r"))
        return z @ z.T

    found = jax.jit(jax.vmap(functools.partial(bend, jaxqr.covariance)))(a, change)
    expected = jax.jit(jax.vmap(functools.partial(bend, by_qr)))(np.float64(a), np.float64(change))
    errors = np.linalg.norm(np.float64(found) - expected, axis=(1, 2))
    assert np.quantile(errors / np.linalg.norm(expected, axis=(1, 2)), 0.9) < 1e-4


def test_fast_takes_a_wide_fit_with_columns_in_mixed_units():
    x = jaxqr.lstsq(*single([[1, 2, -100], [3, -1, 200]], [1, 2]), method="fast").x
    np.testing.assert_allclose(x, [0.58825, 0.35291, 0.00294], atol=1e-5)


def test_fast_takes_the_weights_of_a_robust_fit(rng):
    a = dense(rng, (500, 30, 3), SINGLE)
    b, x = np.float32(a.sum(2) + 0.1 * rng.standard_t(2, (500, 30))), np.zeros((500, 3), SINGLE)
    for _ in range(20):
        w = 1 / np.maximum(abs(b - np.einsum("kij,kj->ki", a, x)), np.float32(1e-4))
        x = np.asarray(jaxqr.lstsq(a, b[..., None], weights=w, method="fast").x)[..., 0]
        roots = np.sqrt(np.float64(w))[..., None]
        expected = np.linalg.pinv(roots * a) @ (roots * b[..., None])
        np.testing.assert_allclose(x, expected[..., 0], atol=2e-5, equal_nan=False)


@pytest.mark.wide
def test_a_large_pinv_near_underflow(rng):
    a = np.float32(rng.choice([-1e-36, 1e-36], (100, 40)) * (1 + rng.random((100, 40))))
    expected = np.linalg.pinv(np.float64(a))
    assert np.linalg.norm(np.float64(jaxqr.pinv(a)) - expected) < 2e-6 * np.linalg.norm(expected)


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(100, 40), (300, 20), (1000, 10)])
def test_the_column_of_a_large_pinv_that_belongs_to_a_heavy_row(rng, shape):
    a = dense(rng, shape, SINGLE)
    a[7] *= 1000
    expected = np.linalg.pinv(np.float64(a))
    errors = np.linalg.norm(np.float64(jaxqr.pinv(a)) - expected, axis=0)
    assert (errors < 2e-5 * np.linalg.norm(expected, axis=0)).all()
