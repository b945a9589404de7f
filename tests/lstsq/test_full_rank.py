import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support import matrices, ratios
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import DTYPES, dense, grid, listed

SHAPES = [
    (1, 1),
    (2, 2),
    (3, 2),
    (2, 3),
    (10, 5),
    (5, 10),
    (50, 50),
    (65, 16),
    (65, 33),
    (40, 70),
    (300, 70),
]
QUICK = [((10, 5), "float32"), ((5, 10), "complex64")]
ALSO = [((300, 70), "complex128")]


@pytest.mark.parametrize(
    ("shape", "dtype"), grid(SHAPES, DTYPES, quick=QUICK, cycle=True, also=ALSO)
)
@pytest.mark.usefixtures("no_light_fits")
def test_lapack_ratios(rng, shape, dtype):
    types = matrices.full_rank_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    inside = a @ dense(rng, (shape[1], 2), dtype)
    # A residual as large as b, orthogonal to the range of A.
    basis = np.linalg.svd(a.astype("complex128" if a.dtype.kind == "c" else "float64"))[0]
    outside = basis[..., shape[1] :].sum(-1, keepdims=True) * abs(a).max((1, 2), keepdims=True)
    b = np.concatenate([inside, inside + outside.astype(dtype)], axis=-1)
    for name, a_i, b_i, x_i in zip(types, a, b, np.asarray(jaxqr.lstsq(a, b).x), strict=True):
        ratios.below(30, name, consistent=ratios.consistent(a_i, b_i[:, :2], x_i[:, :2]))
        if name != "kappa 0.1/eps":  # there even the rounded exact solution, near 1/eps, fails
            ratios.below(30, name, optimal=ratios.optimal(a_i, b_i[:, 2:], x_i[:, 2:]))


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(10, 5), (5, 10), (50, 50)], DTYPES, quick=[((10, 5), "float32")], cycle=True),
)
def test_lapack_ratios_with_many_sides(rng, shape, dtype):
    types = matrices.full_rank_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    b = a @ dense(rng, (shape[1], 5000 // max(shape)), dtype)
    for name, a_i, b_i, x_i in zip(types, a, b, np.asarray(jaxqr.lstsq(a, b).x), strict=True):
        ratios.below(30, name, consistent=ratios.consistent(a_i, b_i, x_i))


@pytest.mark.parametrize(("rows", "sides"), [(2000, 64), (2000, 1), (8000, 1)])
def test_constant_data_lose_no_digits_in_a_long_sum(rng, rows, sides):
    a, levels = dense(rng, (rows, 4), "float32"), 1000 + dense(rng, (sides, 1), "float32")
    a[:, 0] = 1
    x = jax.vmap(lambda b: jaxqr.lstsq(a, b).x)(levels * a[:, 0])
    assert abs(np.asarray(x) - levels * np.eye(1, 4)).max() < 3 * 1000 * matrices.eps("float32")


@pytest.mark.parametrize(
    ("shape", "sides"), listed([((2000, 20), 1), ((2000, 20), 4), ((5000, 30), 1), ((20, 2000), 1)])
)
def test_a_constant_column_costs_the_gram_route_no_digits(rng, shape, sides):
    for _ in range(5):
        a, x = matrices.cosines(rng, shape, "float32"), dense(rng, (min(shape), sides))
        x[0] += 300
        b = np.float32(a @ x if shape[0] > shape[1] else x)
        expected = np.linalg.lstsq(np.float64(a), np.float64(b))[0]
        error = np.linalg.norm(np.asarray(jaxqr.lstsq(a, b, method="fast").x) - expected)
        assert error < 3 * matrices.eps("float32") * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(7, 3), (3, 7)])
def test_agrees_with_numpy(rng, shape):
    a, b = dense(rng, shape), dense(rng, shape[:1])
    x = np.linalg.lstsq(a, b)[0]
    assert_close(jaxqr.lstsq(a, b), (x, np.sum((a @ x - b) ** 2), 3), scale=1e-10)


@pytest.mark.parametrize(("shape",), grid([(3, 7), (20, 300)], quick=[((3, 7),)]))
@pytest.mark.usefixtures("no_light_fits")
def test_a_batch_of_wide_fits_leaves_no_residual(rng, shape):
    a, b = dense(rng, (70, *shape), "float32"), dense(rng, (70, shape[0], 1), "float32")
    assert not np.any(jaxqr.lstsq(a, b).residuals)


@pytest.mark.parametrize(("m", "n", "k"), [(0, 3, 1), (3, 0, 2), (3, 2, 0)])
@pytest.mark.usefixtures("unoptimised")
def test_empty(m, n, k):
    x, residuals, rank = jaxqr.lstsq(np.eye(m, n), np.ones((m, k)))
    assert_close((x, residuals, rank), (np.zeros((n, k)), np.full(k, m), min(m, n)))


@pytest.mark.usefixtures("unoptimised")
def test_gradient_at_the_identity():
    gradient = jax.grad(lambda a: jaxqr.lstsq(a, jnp.arange(1.0, 4)).x.sum())(jnp.eye(3, 2))
    assert_close(gradient, np.array([[-1, -2], [-1, -2], [3, 3]]))


@pytest.mark.usefixtures("unoptimised")
def test_one_matrix_is_factored_once_for_mapped_right_hand_sides(rng):
    a, b = dense(rng, (6, 3)), dense(rng, (11, 6))
    solve = jax.vmap(jaxqr.lstsq, (None, 0))
    assert_close(solve(a, b).x, np.linalg.lstsq(a, b.T)[0].T)
    assert "ndim=0" in str(jax.make_jaxpr(solve)(a, b))
    assert "ndim=0" in str(jax.make_jaxpr(jaxqr.lstsq)(a[None], b[..., None]))
    check_derivatives(solve, (a, b))


def test_a_bad_right_hand_side_spoils_only_its_own_column(rng):
    a, b = dense(rng, (6, 3)), dense(rng, (6, 3))
    clean = np.asarray(jaxqr.lstsq(a, b).x)
    b[2, 1] = np.inf
    x = np.asarray(jaxqr.lstsq(a, b).x)
    assert np.isnan(x[:, 1]).all()
    assert np.array_equal(x[:, ::2], clean[:, ::2])


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
@pytest.mark.parametrize(("s", "t"), [(1e-30, 1e-30), (1e30, 1e30), (1e-15, 1e3), (1e15, 1e-3)])
def test_value_and_gradient_at_any_scale(rng, shape, s, t):
    a, b = dense(rng, shape, "float32"), dense(rng, shape[:1], "float32")
    both = jax.value_and_grad(lambda a, b: jaxqr.lstsq(a, b).x.sum(), (0, 1))
    value, (a_bar, b_bar) = jax.tree.map(np.float64, both(a * np.float32(s), b * np.float32(t)))
    assert_close((value * s / t, (a_bar * s * s / t, b_bar * s)), both(a, b), 1e-4)


@pytest.mark.wide
def test_derivative_is_accurate_when_ill_conditioned(rng):
    """Scaling A by 1 + t scales x by 1/(1 + t); the plain semi-normal equations lose this."""
    a, b = matrices.conditioned(rng, (20, 6), 1e9), dense(rng, (20,))
    b = a @ dense(rng, (6,))
    x, dx = jax.jvp(lambda a: jaxqr.lstsq(a, b).x, (a,), (a,))
    assert_close(dx, -x, 1e-5)


@pytest.mark.wide
def test_a_tall_fit_with_a_large_residual_is_as_accurate_as_lapacks(rng):
    """The Gram route is ten times worse here if its last correction sums Mᴴ r plainly."""
    basis = matrices.orthonormal(rng, 20001, 24, "float64")
    for kappa in (1e3, 1e4, 1e5):
        a = np.float32(basis[:, :12] @ matrices.conditioned(rng, (12, 12), kappa))
        b = np.float32(a @ dense(rng, (12, 12)) + basis[:, 12:])
        expected = np.linalg.lstsq(np.float64(a), np.float64(b))[0]
        found = jaxqr.lstsq(a, b, method="fast").x, scipy.linalg.lstsq(a, b, 1e-12)[0]
        ours, theirs = (np.linalg.norm(np.asarray(x) - expected) for x in found)
        assert ours < 2 * theirs, kappa  # one sample of each error, and LAPACK varies with the CPU
