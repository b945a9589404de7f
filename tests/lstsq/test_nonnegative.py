"""`nnls` against SciPy, and against its own conditions of optimality."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxqr
from jaxqr._lstsq.problems import active_set
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid


def solve(a, b, **options):
    return [np.asarray(y)[..., 0] for y in jaxqr.nnls(a, b[..., None], **options)]


def hard_problems(rng, count, m, n):
    """Batches of A and b, by kind."""

    def normal(*shape):
        return rng.standard_normal((count, *shape))

    def inside(a):  # on a face of the cone, so that both x and its slope are zero in places
        return np.einsum("kij,kj->ki", a, rng.integers(0, 2, (count, n)) * abs(normal(n)))

    signs = rng.integers(-1, 2, (count, m, n)).astype(float)
    copies = np.take_along_axis(normal(m, n), rng.integers(0, n, (count, 1, n)), 2)
    decays = np.exp(-np.linspace(0, 1, m)[:, None] * 10 ** rng.uniform(-1, 1.5, (count, 1, n)))
    low = normal(m, max(min(m, n) // 2, 1)) @ normal(max(min(m, n) // 2, 1), n)
    noise = 10 ** rng.uniform(-16, 0, (count, 1))
    return {
        "signs": (signs, rng.integers(-2, 3, (count, m))),
        "degenerate": (signs, inside(signs)),
        "duplicates": (copies, normal(m)),
        "opposites": (copies * rng.choice([-3, -1, 1, 0.1], (count, 1, n)), normal(m)),
        "exponentials": (decays, inside(decays) + noise * normal(m)),
        "exponentials and noise": (decays, normal(m)),
        "low rank": (low, normal(m)),
        "nearly low rank": (low + noise[..., None] * normal(m, n), inside(low) + noise * normal(m)),
        "graded columns": (normal(m, n) * 10 ** rng.uniform(-12, 12, (count, 1, n)), normal(m)),
        "graded rows": (normal(m, n) * 10 ** rng.uniform(-4, 4, (count, m, 1)), normal(m)),
    }


def optimality(a, b, x):
    """The worst slope that should not be there, as a ratio like LAPACK's, for unit columns."""
    u, (a, b, x) = eps(x.dtype) / 2, (y.astype(np.longdouble) for y in (a, b, x))
    lengths = np.sqrt((a * a).sum(1))
    slopes = np.einsum("kij,ki->kj", a, b - np.einsum("kij,kj->ki", a, x)) / (
        lengths + (lengths == 0)
    )
    size = np.sqrt((b * b).sum(1)) + (lengths * x).sum(1)
    return np.where(x > 0, abs(slopes), slopes).max(1) / (
        max(a.shape[1:]) * u * (size + (size == 0))
    )


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(8, 5), (4, 9), (6, 6), (20, 12), (3, 2)],
        ["float32", "float64"],
    ),
)
def test_optimality_on_hard_problems(rng, shape, dtype):
    """There are 100,000 in all."""
    for kind, system in hard_problems(rng, 1000, *shape).items():
        a, b = (y.astype(dtype) for y in system)
        x, _, rank = solve(a, b)
        assert (x >= 0).all(), kind
        assert optimality(a, b, x).max() < 30, kind
        assert np.array_equal(rank, (x > 0).sum(1)), kind
        if kind in ("signs", "duplicates", "opposites"):  # no columns that cancel but for rounding
            assert x.max() < 1e5, kind


@pytest.mark.parametrize(
    ("shape",), grid([(32, 8), (5, 9), (1, 4), (7, 1), (150, 70), (2100, 6)], quick=[((32, 8),)])
)
def test_matches_scipy(rng, shape):
    count = 200 if max(shape) < 100 else 4
    a, b = dense(rng, (count, *shape)), dense(rng, (count, shape[0]))
    a[::2] = abs(a[::2])
    b[::2] += a[::2, :, ::2].sum(2)
    x, residuals, _ = solve(a, b)
    expected, norms = map(np.array, zip(*map(scipy.optimize.nnls, a, b), strict=True))
    assert optimality(a, b, x).max() < 30
    assert_close(residuals, norms**2)
    unique = norms > 1e-9
    assert_close(x[unique], expected[unique])


@pytest.mark.usefixtures("unoptimised")
def test_a_small_component_beside_a_large_one():
    b = np.float32([[3e6, 1], [1, 3e6], [1e20, 1e-10]]).T
    np.testing.assert_allclose(jaxqr.nnls(np.eye(2, dtype="float32"), b).x, b, rtol=3e-7)


@pytest.mark.parametrize(
    ("block", "dtype"),
    grid(
        [(1, 1), (3, 3), (6, 2), (2, 4), (40, 24), (700, 2)],
        ["float32", "float64"],
        also=[((6, 2), "float32")],
        cycle=True,
    ),
)
def test_independent_blocks_of_any_sizes(rng, block, dtype):
    """Three problems, shuffled into one, are each solved as well as if they were alone."""
    (m, n), count = block, 300 if max(block) < 10 else 4
    decades = 9 if dtype == "float32" else 20
    blocks, sizes = (
        dense(rng, (count, 3, m, n), dtype),
        10 ** rng.uniform(0, decades, (count, 3, 1)),
    )
    sizes[:, :2, 0] = 1, 10.0**decades
    b = (sizes * dense(rng, (count, 3, m))).astype(dtype)
    rows, columns = rng.permutation(3 * m), rng.permutation(3 * n)
    a = np.stack([scipy.linalg.block_diag(*own) for own in blocks])[:, rows][..., columns]
    x = solve(a, b.reshape(count, -1)[:, rows])[0][:, np.argsort(columns)].reshape(-1, n)
    assert optimality(blocks.reshape(-1, m, n), b.reshape(-1, m), x).max() < 30


@pytest.mark.wide
def test_small_amounts_of_many_columns_are_found_in_float32(rng):
    a = abs(dense(rng, (400, 200), "float32"))
    b = np.float32(a @ np.maximum(dense(rng, (200,)), 0) + dense(rng, (400,)) / 10)
    assert_close(jaxqr.nnls(a, b).x, scipy.optimize.nnls(a, b)[0], 1e-4)


@pytest.mark.wide
def test_a_wide_dictionary_of_exponentials(rng):
    a = np.exp(-np.linspace(0, 5, 60)[:, None] * np.geomspace(0.05, 50, 200))
    b = a[:, [60, 130]] @ rng.random((2, 6)) + np.geomspace(1e-12, 1e-2, 6) * dense(rng, (60, 6))
    x, residuals, rank = map(np.asarray, jaxqr.nnls(a, b))
    assert optimality(np.stack([a] * 6), b.T, x.T).max() < 30
    norms = [scipy.optimize.nnls(a, y, maxiter=10**4)[1] for y in b.T]
    np.testing.assert_allclose(residuals**0.5, norms, rtol=1e-6, atol=1e-11)
    assert rank.shape == (6,)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("shape",), grid([(7, 4), (3, 5)]))
def test_weights_ridge_and_missing_rows(rng, shape):
    (m, n), w = shape, rng.random((9, shape[0]))
    a, b, ridge = dense(rng, (9, m, n)), dense(rng, (9, m)), np.geomspace(1e-3, 1e3, 9)
    w[:, 0], w[:, 1] = 0, np.geomspace(1, 1e8, 9)
    roots = np.sqrt(w)
    expected = [
        scipy.optimize.nnls(np.vstack([r[:, None] * a_i, s * np.eye(n)]), np.r_[r * y, [0] * n])[0]
        for a_i, y, r, s in zip(a, b, roots, ridge**0.5, strict=True)
    ]
    misfit = (w * (np.einsum("kij,kj->ki", a, expected) - b) ** 2).sum(1)
    a[::2, 0], b[1::2, 0] = np.nan, np.inf
    assert_close(solve(a, b, weights=w, ridge=ridge)[:2], [np.array(expected), misfit], 1e-9)

    w[0, 1], w[1, 1] = -1, 1e40
    x, _, rank = solve(a, b, weights=w, ridge=ridge)
    assert np.isnan(x[:2]).all()
    assert np.array_equal(rank < 0, np.arange(9) < 2)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_with_a_missing_row_and_no_ridge_yet(rng):
    a, b, w = abs(dense(rng, (7, 4))), dense(rng, (7, 3)) + 1, np.r_[0, 1 + rng.random(6)]
    hole = np.where(np.arange(7) == 0, np.nan, 0)[:, None]

    def fit(a, b, scales, root):
        return jaxqr.nnls(a + hole, b + hole, weights=w * scales, ridge=root**2)

    assert 0 < np.count_nonzero(fit(a, b, np.ones(7), 0.0).x) < 12
    check_derivatives(fit, (a, b, np.ones(7), 0.0), order=2)


def test_one_matrix_is_neither_reduced_nor_copied_for_each_side():
    def loss(a, b, w):
        return jax.vmap(lambda y: jaxqr.nnls(a, y, weights=w).x)(b).sum()

    args = [jax.ShapeDtypeStruct(s, "float32") for s in [(500, 40), (300, 500), (500,)]]
    assert "300x500x40" not in jax.jit(jax.grad(loss, (0, 1, 2))).lower(*args).as_text()


@pytest.mark.usefixtures("unoptimised")
def test_the_cap_gives_nan(monkeypatch):
    monkeypatch.setattr(active_set, "STEPS_PER_COLUMN", 0)
    x, residuals, rank = jaxqr.nnls(np.eye(11, 2), np.eye(11, 2) * [1, -1])
    assert np.array_equal(x, [[np.nan, 0], [np.nan, 0]], equal_nan=True)
    assert np.array_equal(residuals, [np.nan, 1], equal_nan=True)
    assert np.array_equal(rank, [-1, 0])


def test_complex_input_is_refused():
    with pytest.raises(TypeError, match=r"`b` got dtype complex128\. Pass real"):
        jaxqr.nnls(np.eye(2), np.ones(2, complex))
