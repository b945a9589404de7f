"""`bounds=` against its conditions of optimality, SciPy's solvers and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqr
from tests.support.bounded import defect, hard_problems, optimality, times
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid, listed


def solve(a, b, low, high, c=None, d=None, **options):
    constraints = None if c is None or not c.shape[-2] else (c, d[..., None])
    fit = jaxqr.lstsq(a, b[..., None], bounds=(low, high), constraints=constraints, **options)
    return [np.asarray(y)[..., 0] for y in fit]


def check_sweep(rng, count, shape, dtype):
    for kind, problems in hard_problems(rng, count, *shape).items():
        a, b, low, high, c, d = (y.astype(dtype) for y in problems)
        x, _, rank = solve(a, b, low, high, c, d)
        assert (rank >= 0).all(), kind
        assert ((low <= x) & (x <= high)).all(), kind
        units = 1 / abs(a).max(1) if kind == "any units" else 1
        assert defect(c, d, x, units).max() < (1000 if shape[2] > 1 else 10), kind
        independent = c[:, :-1] if kind == "last equation repeats" else c
        worst = optimality(a, b, low, high, independent, x).max()
        assert worst < (300 if shape[2] > 1 else 30), kind
        if kind not in ("any units", "graded columns"):  # no columns cancel but for rounding
            assert abs(x).max() < 1e5, kind


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(8, 5, 0), (4, 7, 0), (8, 5, 1), (4, 7, 3), (3, 2, 3)], ["float32", "float64"]),
)
def test_optimality_on_hard_problems(rng, shape, dtype):
    """There are 100,000 in all. A shape counts the rows, the columns and the equations."""
    check_sweep(rng, 1000, shape, dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    listed([((12, 10, 4), "float32"), ((150, 70, 2), "float64"), ((20, 90, 1), "float64")]),
)
def test_optimality_on_larger_problems(rng, shape, dtype):
    check_sweep(rng, 200 if shape[1] < 50 else 2, shape, dtype)


@pytest.mark.usefixtures("unoptimised")
def test_a_quick_part_of_that_sweep(rng):
    check_sweep(rng, 20, (6, 5, 2), "float32")


@pytest.mark.parametrize(("shape",), grid([(8, 5), (32, 8), (7, 1), (150, 70), (2100, 6)]))
def test_it_matches_scipys_bvls(rng, shape):
    count = 200 if max(shape) < 100 else 3
    a, b, low, high, _, _ = hard_problems(rng, count, *shape, 0)["Gaussian"]
    high += 0.01  # SciPy takes no equal bounds
    x, residuals, rank = solve(a, b, low, high)
    problems = zip(a, b, zip(low, high, strict=True), strict=True)
    theirs = [scipy.optimize.lsq_linear(*one, "bvls", max_iter=1000) for one in problems]
    assert_close(x, np.array([fit.x for fit in theirs]))
    assert_close(residuals, np.array([2 * fit.cost for fit in theirs]))
    assert np.array_equal(rank, ((low < x) & (x < high)).sum(1))


@pytest.mark.parametrize(("dtype",), grid(["float32", "float64"]))
def test_weights_that_sum_to_one(rng, dtype):
    """On the simplex the residual is (A − b 1ᵀ) x, so `nnls` finds x up to a factor."""
    a, b = abs(dense(rng, (200, 8, 5), dtype)), abs(dense(rng, (200, 8), dtype))
    x = solve(a, b, 0, None, np.ones((1, 5), dtype), np.ones(1, dtype))[0]
    rows = np.concatenate([a - b[..., None].astype(float), np.ones((200, 1, 5))], axis=1)
    rays = np.array([scipy.optimize.nnls(one, np.eye(9)[-1])[0] for one in rows])
    assert_close(x, rays / rays.sum(1, keepdims=True), 100 * eps(dtype))
    assert abs(x.sum(1) - 1).max() <= 2 * eps(dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"), listed([((8, 5, 1), "float32"), ((4, 7, 3), "float64")])
)
def test_nan_just_where_linear_programming_finds_no_x(rng, shape, dtype):
    """d is moved to just inside and just outside the farthest that the bounds allow."""
    a, b, low, high, c, d = hard_problems(rng, 1000, *shape)["Gaussian"]
    low, high = np.maximum(low, -3) - 0.1, np.minimum(high, 3)
    margins = np.geomspace(1e-3 if dtype == "float32" else 1e-6, 10, 200) * (-1) ** np.arange(200)
    unit = np.eye(shape[2])[0]
    for i, margin in enumerate(margins):
        bounds = [*zip(low[i], high[i], strict=True), (0, None)]
        program = np.r_[np.zeros(shape[1]), -1], None, None, np.c_[c[i], -unit], d[i], bounds
        farthest = scipy.optimize.linprog(*program).x[-1]
        d[i, 0] += max(farthest + margin, 0)
    x, residuals, rank = solve(*(y.astype(dtype) for y in (a, b, low, high, c, d)))
    impossible = np.pad(margins > 0, (0, 800))
    for found in (np.isnan(x).all(1), np.isnan(x).any(1), np.isnan(residuals), rank == -1):
        assert np.array_equal(found, impossible)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_bounds_that_no_x_satisfies():
    low = np.array([[0, 2], [0, np.inf], [0, np.nan], [0, -np.inf], [0, 1], [-np.inf, -1e300]])
    high = np.array([[1, 1], [1, np.inf], [1, 1], [1, -np.inf], [1, 1], [np.inf, 1e300]])
    x, _, rank = jaxqr.lstsq(np.eye(2), np.array([0.5, 3]), bounds=(low, high))
    assert np.array_equal(rank, [-1, -1, -1, -1, 1, 2])
    assert np.array_equal(x, [[np.nan] * 2] * 4 + [[0.5, 1], [0.5, 3]], equal_nan=True)


@pytest.mark.wide
def test_bounds_at_any_scale_beside_b(rng):
    a, b = dense(rng, (6, 3), "float32"), dense(rng, 6, "float32")
    sizes = np.float32([[1e-30], [1e30], [0]])
    x = solve(a, sizes * b, *(np.float32([[1e20], [1e-30], [1e-30]]) * k for k in (1, 2)))[0]
    ignoring_b = scipy.optimize.lsq_linear(a, 0 * b, (1, 2), "bvls").x
    np.testing.assert_allclose(
        x, [1e20 * ignoring_b, 1e-30 * (1 + (b @ a > 0)), 1e-30 * ignoring_b], 1e-5
    )


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_empty_problems():
    c, none = (np.ones((1, 2)), np.ones(1)), (np.ones((0, 2)), np.ones(0))
    assert np.array_equal(jaxqr.lstsq(*none, bounds=([1, -1], 2), constraints=none).x, [1, 0])
    assert_close(jaxqr.lstsq(*none, bounds=(0, 1), constraints=c, ridge=1).x, np.full(2, 0.5))
    fit = jaxqr.lstsq(np.ones((2, 0)), np.ones(2), bounds=(0, 1))
    assert (fit.x.shape, fit.residuals, fit.rank) == ((0,), 2, 0)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("shape", "rows"), listed([((7, 5), None), ((3, 6), None), ((3, 6), 4)]))
def test_weights_ridge_penalty_and_missing_rows(rng, shape, rows):
    a, b, low, high, c, d = hard_problems(rng, 9, *shape, 1)["Gaussian"]
    w, ridge = rng.random((9, shape[0])), np.geomspace(1e-3, 1e3, 9)
    w[:, 0], penalty = 0, None if rows is None else dense(rng, (rows, shape[1]))
    top = ridge[:, None, None] ** 0.5 * (np.eye(shape[1]) if rows is None else penalty)
    stacked = np.concatenate([top, w[..., None] ** 0.5 * a], 1), np.c_[0 * top[..., 0], w**0.5 * b]
    missing = np.where(w[..., None] == 0, np.nan, a)
    x, residuals, _ = solve(missing, b, low, high, c, d, weights=w, ridge=ridge, penalty=penalty)
    assert optimality(*stacked, low, high, c, x).max() < 30
    assert_close(residuals, (w * (b - times(a, x)) ** 2).sum(1))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("shape", "q"), listed([((8, 6), 0), ((8, 6), 2), ((3, 7), 1)]))
def test_derivatives_in_every_argument(rng, shape, q):
    (m, n), c = shape, dense(rng, (q, shape[1]))
    args = dense(rng, shape), 3 * dense(rng, (m, 4)), 1 + rng.random(m), 0.3
    args += -rng.random(n), rng.random(n), c, 0.1 * dense(rng, (q, 4))

    def fit(a, b, w, ridge, low, high, c, d):
        return jaxqr.lstsq(a, b, weights=w, ridge=ridge, bounds=(low, high), constraints=(c, d))

    x, _, rank = map(np.asarray, fit(*args))
    assert all((bound == x.T).any() for bound in args[4:6])
    assert (rank > q).any()
    check_derivatives(fit, args, order=2)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_at_infinite_and_equal_bounds_and_repeated_equations():
    def fit(low, high, total):
        equations = np.ones((2, 4)), jnp.full(2, total)
        return jaxqr.lstsq(
            np.eye(4), np.array([9.0, -9, 1, 2]), None, bounds=(low, high), constraints=equations
        ).x

    slopes = jax.jacrev(fit, (0, 1, 2))(np.r_[0, 0, -np.inf, -9], np.r_[0, 0, np.inf, 9], 1.0)
    pushed = np.array([[1, 0, -0.5, -0.5], [0, 1, -0.5, -0.5]])
    expected = np.outer(pushed[1], [0, 1, 0, 0]), np.outer(pushed[0], [1, 0, 0, 0])
    assert_close(slopes, (*expected, np.array([0, 0, 0.5, 0.5])))


@pytest.mark.wide
def test_one_matrix_is_neither_reduced_nor_copied_for_each_side():
    def loss(a, b):
        options = {"bounds": (0, 1), "constraints": (jnp.ones((1, 40), "f4"), jnp.ones(1, "f4"))}
        return jax.vmap(lambda y: jaxqr.lstsq(a, y, **options).x)(b).sum()

    args = [jax.ShapeDtypeStruct(s, "float32") for s in [(500, 40), (300, 500)]]
    assert "300x500x40" not in jax.jit(jax.grad(loss, (0, 1))).lower(*args).as_text()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": 1}, TypeError, "`bounds` got a int. Pass a pair"),
        ({"bounds": (np.ones(3), 1)}, ValueError, r"`bounds\[0\]` got shape \(3,\), but `a` has 2"),
        ({"bounds": (0, 1j)}, TypeError, r"`bounds\[1\]` got dtype complex"),
        ({"penalty": 1j * np.eye(2)}, TypeError, "`penalty` got dtype complex.* `bounds` needs"),
        ({"a": 1j * np.eye(2)}, TypeError, "`a` got dtype complex.* `bounds` needs"),
        ({"rcond": 0.1}, ValueError, "`bounds` cannot be combined with `rcond`"),
        ({"refine": True}, ValueError, "`bounds` cannot be combined with `refine=True`"),
        ({"method": "svd"}, ValueError, "`bounds` cannot be combined with `method='svd'`"),
    ],
)
def test_what_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        jaxqr.lstsq(**{"a": np.eye(2), "b": np.ones(2), "bounds": (0, 1)} | options)
