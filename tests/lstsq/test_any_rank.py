import hypothesis
import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies as st

import jaxqr
from jaxqr._lstsq.methods import combinations
from tests.support import exact
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid, listed, of_rank

ANY_RANK = ["auto", "pivoted", "svd"]
FULL_RANK = ["qr", "normal"]


@pytest.mark.parametrize("method", ANY_RANK)
def test_known_answers(method):
    a = np.float32(
        [[[1, 0], [1, 1e7], [1, 2e7]], [[1, 2], [2, 4], [3, 6]], [[1, 1], [1e-4, 0], [0, 1e-4]]]
    )
    b = np.float32([[1, 2, 3], [1, 2, 3], [3, 1e-4, 2e-4]])
    x, _, rank = jaxqr.lstsq(a, b[..., None], method=method)
    np.testing.assert_allclose(x[..., 0], [[1, 1e-7], [0.2, 0.4], [1, 2]], rtol=1e-3)
    assert list(rank) == [2, 1, 2]


def test_members_of_different_rank():
    a = np.stack([np.diag([0.0, 1, 1]), np.eye(3), np.zeros((3, 3))] * 3)
    x, _, rank = jaxqr.lstsq(a, np.array([5.0, 2, 3]))
    assert_close(x, np.array([[0, 2, 3], [5, 2, 3], [0, 0, 0]] * 3))
    assert list(rank) == [2, 3, 0] * 3


@pytest.mark.parametrize("method", FULL_RANK)
@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_full_rank_methods_give_nan_when_singular(rng, method, shape):
    a = np.stack([dense(rng, shape), *(of_rank(rng, shape, 3) for _ in range(200))])
    b = dense(rng, shape[:1])
    x, residuals, rank = map(np.asarray, jaxqr.lstsq(a, b, method=method))
    assert_close(x[0], np.linalg.lstsq(a[0], b)[0])
    assert np.isnan(x[1:]).all() and np.isnan(residuals[1:]).all()
    assert (rank[1:] == -1).all()


def test_normal_equations_cannot_see_a_small_difference():
    a, b = np.float32([[1, 1], [1e-4, 0], [0, 1e-4]]), np.float32([3, 1e-4, 2e-4])
    assert np.isnan(jaxqr.lstsq(a, b, method="normal").x).all()


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    grid(
        ANY_RANK,
        [(7, 4), (4, 7), (5, 5)],
        ["float32", "complex128"],
        quick=[("auto", (7, 4), "float32"), ("auto", (4, 7), "complex128")],
        cycle=True,
    ),
)
@hypothesis.settings(max_examples=40, deadline=None, derandomize=True, database=None)
@hypothesis.given(
    seed=st.integers(0, 2**32),
    rank=st.integers(1, 5),
    spread=st.integers(0, 20),
    noise=st.integers(-8, 3),
)
def test_agrees_with_mpmath(method, shape, dtype, seed, rank, spread, noise):
    """Small integers times powers of two, so that the rounded matrix has exactly the rank."""
    rng, rank = np.random.default_rng(seed), min(rank, *shape)
    u, v = (np.round(8 * dense(rng, s, dtype)) for s in [(shape[0], rank), (rank, shape[1])])
    hypothesis.assume(np.linalg.cond(u) * np.linalg.cond(v) < 50 and v.all())
    scales = 2.0 ** rng.integers(-spread, spread + 1, shape[1])
    if rank < shape[1]:  # the shortest solution is well determined only if any `rank` columns are
        hypothesis.assume(np.linalg.cond(v[:, np.argsort(-scales)[:rank]]) < 30)
    a = (u @ v * scales).astype(dtype)
    b = (u @ dense(rng, (rank,), dtype) + 10.0**noise * dense(rng, shape[:1], dtype)).astype(dtype)
    x, residuals, found = jaxqr.lstsq(a, b, method=method)
    expected, size = exact.solve_factored(u, v * scales, b), np.linalg.norm(b)
    assert found == rank
    growth = 1 + size / np.linalg.norm(a @ expected)
    assert np.linalg.norm(x - expected.astype(dtype)) < 1000 * growth * eps(dtype) * np.linalg.norm(
        expected
    )
    assert (
        abs(np.sqrt(float(residuals)) - np.linalg.norm(a @ expected - b)) < 300 * eps(dtype) * size
    )


@pytest.mark.parametrize(
    ("shape", "dtype"), grid([(12, 5), (300, 50)], ["float32", "complex128"], cycle=True)
)
def test_many_sides_at_deficient_rank(rng, shape, dtype):
    a, b = of_rank(rng, shape, shape[1] - 2, dtype), dense(rng, (shape[0], 400), dtype)
    x, residuals, rank = jaxqr.lstsq(a, b)
    expected = np.linalg.pinv(a.astype(np.result_type(a, float)), eps(dtype) ** 0.7) @ b
    assert rank == shape[1] - 2
    values, misfits = np.linalg.svd(a, compute_uv=False), (abs(b - a @ expected) ** 2).sum(0)
    assert_close((x, residuals), (expected, misfits), 10 * eps(dtype) * values[0] / values[-3])


def test_a_repeated_large_column_beside_a_small_one(rng):
    u = dense(rng, (6, 2))
    v, b = np.array([[1e10, 2e10, 0], [0, 0, 1e-10]]), dense(rng, (6,))
    np.testing.assert_allclose(jaxqr.lstsq(u @ v, b).x, exact.solve_factored(u, v, b), rtol=1e-10)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(4, 3), (16, 8), (3, 40), (100, 60)],
        ["float32", "complex64"],
        quick=[((16, 8), "float32")],
        cycle=True,
    ),
)
def test_rank_of_rounded_products(rng, shape, dtype):
    ranks = rng.integers(1, min(shape), 2000 if max(shape) < 50 else 40)
    a = np.stack([of_rank(rng, shape, rank, dtype) for rank in ranks])
    assert np.array_equal(jaxqr.lstsq(a, a[..., :1]).rank, ranks)


@pytest.mark.wide
def test_kahan_matrix(rng):
    """Singular to working precision, yet column pivoting moves nothing and finds no small pivot."""
    n, c = 120, 0.35
    a = np.sqrt(1 - c * c) ** np.arange(n)[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1))
    a *= 1 - 1e-10 * np.arange(n)
    b = dense(rng, (n,))
    x, _, rank = jaxqr.lstsq(a, b, 1e-12)
    assert rank == n - 1
    assert_close(x, scipy.linalg.lstsq(a, b, 1e-12)[0], 1e-8)


@pytest.mark.parametrize(
    ("method", "tall"), grid(ANY_RANK, [True, False], quick=[("auto", True)], cycle=True)
)
def test_rcond_is_relative_to_the_matrix_as_given(method, tall):
    a = np.eye(*((4, 3) if tall else (3, 4))) * (1e5 * 1e-3 ** np.arange(4 - tall))
    x, _, rank = jaxqr.lstsq(a, np.ones(len(a)), np.array([1e-2, 1e-4, 1e-7, -1]), method=method)
    assert list(rank) == [1, 2, 3, 3]
    assert_close(x[1], np.linalg.lstsq(a, np.ones(len(a)), 1e-4)[0])


@pytest.mark.parametrize(
    ("shape", "dtype", "order"),
    grid([(5, 4), (3, 5)], ["complex128"], [2], quick=[((5, 4), "float64", 1)]),
)
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_at_fixed_deficient_rank(rng, shape, dtype, order):
    u, v, b = (dense(rng, s, dtype) for s in [(shape[0], 2), (2, shape[1]), (shape[0], 2)])
    scales = np.array([1, 8, 0.1, 1, 3][: shape[1]], dtype)[None]

    def function(u, v, b, w):
        a = u @ v * scales
        return jaxqr.lstsq(a, b, weights=w * w), jaxqr.pinv(a)

    check_derivatives(function, (u, v, b, 1 + rng.random(shape[0])), order)


@pytest.mark.wide
@pytest.mark.parametrize(("shape", "sides"), [((9, 4), 300), ((300, 20), 2), ((20, 300), 2)])
@pytest.mark.usefixtures("no_light_fits")
def test_the_gradient_of_each_kind_of_member(rng, shape, sides):
    """One is well conditioned, one is not, and one is singular. Each takes other code."""
    (m, n), size = shape, min(shape)
    u, v = (np.linalg.qr(dense(rng, (rows, size)))[0] for rows in shape)
    values = np.ones(size), np.geomspace(1, 1e-7, size), np.arange(size) % 3
    a, b = np.stack([u * s @ v.T for s in values]), dense(rng, (m, sides))
    x_bar = dense(rng, (n, sides))

    def gradient(fit):
        return jax.jit(jax.grad(lambda a, b: (fit(a, b) * x_bar).sum(), (0, 1)))

    ours = gradient(lambda a, b: jaxqr.lstsq(a, b).x)
    expected = gradient(lambda a, b: jax.numpy.linalg.pinv(a, 1e-10) @ b)
    together = jax.vmap(ours, (0, None))(a, b)
    for i, tol in enumerate([1e-12, 1e-6, 1e-12]):
        assert_close(ours(a[i], b), expected(a[i], b), tol)
        assert_close([y[i] for y in together], expected(a[i], b), tol)


@pytest.mark.parametrize(
    ("shape", "rank"),
    grid([(6, 4), (4, 6), (80, 40)], [4, 2], also=[((6, 4), 2), ((4, 6), 2)], cycle=True),
)
def test_pinv_and_project(rng, shape, rank):
    a, b = of_rank(rng, shape, rank, "complex128"), dense(rng, shape[:1], "complex128")
    expected = np.linalg.pinv(a, 1e-10)
    assert_close(jaxqr.pinv(a), expected)
    assert_close(np.asarray(jaxqr.project(a * 1e-200, b * 1e200)) / 1e200, a @ expected @ b)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    listed([((100, 80), "float32"), ((3000, 20), "complex64")], quick=[((400, 40), "float32")]),
)
def test_the_residual_is_right_if_the_singular_values_have_no_gap(rng, shape, dtype):
    """Powers of t, as in a polynomial of too high a degree."""
    for _ in range(8):
        a = (rng.random((shape[0], 1)) ** np.arange(shape[1])).astype(dtype)
        b = (a @ dense(rng, shape[1:], dtype)).astype(dtype)
        error = np.linalg.norm(np.asarray(jaxqr.project(a, b)) - b)
        assert error < 300 * eps(dtype) * np.linalg.norm(b)


@pytest.mark.usefixtures("on_cpu")
def test_only_members_that_need_the_fallback_run_it_under_vmap(rng, monkeypatch):
    served, solve = [], combinations.solve

    def counted(problem, *rest):
        jax.debug.callback(lambda _: served.append(1), problem.a)
        return solve(problem, *rest)

    monkeypatch.setattr(combinations, "solve", counted)
    fit, a, b = jax.jit(jax.vmap(jaxqr.lstsq)), dense(rng, (23, 11, 2)), dense(rng, (23, 11))
    for singular in (0, 3):
        a[:singular] = 1
        assert sum(fit(a, b).rank.tolist()) == 46 - singular
        jax.effects_barrier()
        assert len(served) == singular


@pytest.mark.parametrize(("shape",), grid([(8, 4), (12, 8)], quick=[((8, 4),)]))
def test_singular_matrices_with_columns_of_very_different_sizes(rng, shape):
    """Small integers times powers of two, so that the rounded matrix has exactly the rank."""
    cases = []
    while len(cases) < 100:
        rank = rng.integers(1, shape[1])
        u, v = (np.round(8 * dense(rng, s)) for s in [(shape[0], rank), (rank, shape[1])])
        scales = 2.0 ** rng.integers(-40, 41, shape[1])
        if np.linalg.cond(u) * np.linalg.cond(v[:, np.argsort(-scales)[:rank]]) < 100 and v.all():
            b = np.float32(dense(rng, shape[:1]))
            cases.append((u @ v * scales, b, rank, exact.solve_factored(u, v * scales, b)))
    a, b, ranks, expected = map(np.array, zip(*cases, strict=True))
    x, _, found = map(np.asarray, jaxqr.lstsq(np.float32(a), b[..., None]))
    assert np.array_equal(found, ranks)
    errors = np.linalg.norm(x[..., 0] - expected, axis=1) / np.linalg.norm(expected, axis=1)
    assert errors.max() < 1000 * eps("float32") and np.median(errors) < 10 * eps("float32")


@pytest.mark.wide
def test_a_dependency_that_no_pivot_shows_is_found_without_rcond(rng):
    """Kahan's matrix again, at an order where it is singular in float32."""
    n, c = 40, 0.45
    a = np.sqrt(1 - c * c) ** np.arange(n)[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1))
    a, b = np.float32(a * (1 - 1e-5 * np.arange(n))), dense(rng, (n,), "float32")
    x, _, rank = jaxqr.lstsq(a, b)
    assert rank == n - 1
    assert_close(x, scipy.linalg.lstsq(np.float64(a), b, 1e-6)[0], 1e-3)


@pytest.mark.parametrize(("shape",), grid([(60, 2), (500, 3), (1000, 50)], quick=[((500, 3),)]))
def test_repeated_constant_columns(rng, shape):
    """Sums of equal terms round the same way every time, and their error can pass for a column."""
    a = dense(rng, (40, *shape), "float32")
    a[..., [0, -1]] = dense(rng, (40, 1, 2), "float32")
    assert (np.asarray(jaxqr.lstsq(a, a[..., :1]).rank) == shape[1] - 1).all()


@pytest.mark.wide
def test_indicator_columns_that_add_up_to_the_intercept(rng):
    a = dense(rng, (20, 2000, 70), "float32")
    a[..., 0] = np.arange(2000) < rng.integers(1, 2000, (20, 1))
    a[..., 1], a[..., -1] = 1 - a[..., 0], 1
    assert (np.asarray(jaxqr.lstsq(a, a[..., :1]).rank) == 69).all()
