"""`linalg.solve` and `linalg.inv` on badly scaled, nearly singular and singular matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr import linalg
from tests.support.matrices import dense, eps, grid, listed

COUNT = 70


def patterns(rng, n, dtype):
    """Dense, banded, triangular and sparse matrices. Zeros are what misleads a scaling."""
    g, identity = dense(rng, (COUNT, n, n), dtype), np.eye(n)
    offset = np.subtract.outer(range(n), range(n))
    sparse = np.where(rng.random(g.shape) < 2 / n, g / 2, 0) + 3 * identity
    yield from (g, sparse[:, rng.permutation(n)])
    for kept in abs(offset) == 1, offset == 1, offset == -1, offset > 0, offset < 0:
        yield np.where(kept, g / 2 / np.sqrt(kept.sum(1).max()), 0) + 2 * identity


@pytest.mark.parametrize(
    ("n", "dtype"), grid([3, 8, 33], ["float32", "complex128"], quick=[(3, "float32")])
)
def test_the_units_of_rows_and_columns_cost_no_more_than_in_lu(rng, n, dtype):
    reach = np.finfo(dtype).maxexp // 3

    def units(bits):
        return 2.0 ** rng.integers(-bits, bits + 1, (COUNT, n, 1))

    for c in patterns(rng, n, dtype):
        c, y = c.astype(dtype), dense(rng, (COUNT, n, 2), dtype)
        exact, both = np.linalg.solve(c.astype("D"), y), units(reach // 2)
        spreads = [(0, 0), (6, 0), (reach, 0), (0, reach), (10, 10)]
        for rows, columns in [*(map(units, pair) for pair in spreads), (both, both)]:
            a, b = (rows * c * columns.mT).astype(dtype), (rows * y).astype(dtype)
            ours, lu = (
                abs(np.asarray(solve(a, b)) * columns - exact).max((1, 2)) / abs(exact).max((1, 2))
                for solve in (linalg.solve, jnp.linalg.solve)
            )
            limit = eps(dtype) * np.linalg.cond(c)
            assert (ours / limit).max() < max(20, (lu / limit).max())


@pytest.mark.parametrize(("n",), grid([3, 8, 70], quick=[(3,)]))
def test_nan_only_where_rounding_hides_the_difference_from_singular(rng, n):
    b = dense(rng, (COUNT, n, 2), "float32")
    singular = rng.integers(-3, 4, (COUNT, n, n - 1)) @ rng.integers(-3, 4, (COUNT, n - 1, n))
    singular[0], singular[1, 0] = 0, 0
    outside, inside = np.linalg.svd(singular)[0][..., -1:], singular @ b
    away = inside + outside * (0.101 * np.linalg.norm(inside, axis=1, keepdims=True) + 1e-3)
    assert np.isnan(linalg.solve(np.float32(singular), np.float32(away))).all()
    assert np.isnan(linalg.inv(np.float32(singular))).all()

    u, v = np.linalg.qr(dense(rng, (2, COUNT, n, n)))[0]
    a = np.float32(u * np.geomspace(1, 1e-6, n) @ v).astype(float)
    x = np.asarray(linalg.solve(np.float32(a), b))
    assert (abs(a @ x - b) < 4 * eps("float32") * (abs(a) @ abs(x) + abs(b))).all()


@pytest.mark.wide
def test_the_inverse_of_a_bidiagonal_matrix_keeps_every_entry(backend):
    a = np.float32(np.eye(4) + 1e10 * np.eye(4, k=-1))
    exact = np.tril((-1e10) ** np.tril(np.subtract.outer(range(4), range(4))))
    found = np.asarray(linalg.inv(np.stack([a, a.T] * 10)))
    np.testing.assert_allclose(found, np.stack([exact, exact.T] * 10), rtol=1e-6, atol=1e-30)


def hard_systems(rng, n, dtype):
    """Matrices on both sides of singular to working precision, with sides that they can match."""
    t, digits = np.sort(rng.random((COUNT, n, 1)), 1), np.log10(eps(dtype))
    t[::2, :, 0] = np.linspace(0, 1, n)

    def between(low, high):
        return 10 ** rng.uniform(low, high, (COUNT, 1, 1))

    smooth = np.sin(between(0, 0.9) * t + 1) + between(digits, -1) * dense(rng, t.shape)
    gaussians = np.exp(-(((t - t.mT) / between(-1.5, 0)) ** 2))
    hilbert = 1 / (np.add.outer(range(n), range(n)) + between(-1, 1))
    powers = (2 * t - 1) ** np.arange(n)
    singular = dense(rng, (COUNT, n, n - 1)) @ dense(rng, (COUNT, n - 1, n))
    yield "Gaussians", gaussians, smooth
    yield "with a nugget", gaussians + between(digits, digits + 4) * np.eye(n), smooth
    yield "multiquadrics", np.hypot(1, (t - t.mT) / between(-2, 0)), smooth
    yield "Vandermonde", powers, smooth
    yield "on other intervals", (t * between(-0.3, min(1, 8 / n))) ** np.arange(n), smooth
    for name, a in ("Hilbert", hilbert), ("moments", powers.mT), ("singular", singular):
        yield name, a, a @ dense(rng, t.shape)


@pytest.mark.parametrize(
    ("n", "dtype"), listed([(20, "float32"), (30, "float64"), (90, "float32")], [(12, "float32")])
)
def test_wherever_jax_leaves_a_small_residual_so_does_solve(rng, n, dtype):
    for name, *system in hard_systems(rng, n, dtype):
        a, b = (np.asarray(y, dtype) for y in system)
        ours, theirs = (
            np.linalg.norm(np.longdouble(a) @ np.asarray(solve(a, b)) - b, axis=(1, 2))
            / np.linalg.norm(b, axis=(1, 2))
            for solve in (linalg.solve, jnp.linalg.solve)
        )
        usable = theirs < 0.01
        assert usable.sum() > COUNT / 4, name
        assert (ours <= 10 * np.maximum(theirs, eps(dtype) / 2))[usable].all(), name


@pytest.mark.parametrize(("n",), grid([12, 30, 80], quick=[(12,)]))
def test_a_huge_x_that_the_matrix_determines_beats_a_short_one_that_nearly_fits(rng, n):
    g, y, noise = (dense(rng, (COUNT, n, k)) for k in (n, 1, 1))
    a = np.float32(np.triu(g, 1) + np.eye(n) * 10 ** -rng.uniform(0, 12 / n, (COUNT, 1, 1)))
    b = np.float32(a @ y + noise / 300)
    exact = np.linalg.solve(np.float64(a), np.float64(b))  # on a triangle, that is substitution
    errors = np.linalg.norm(np.asarray(linalg.solve(a, b)) - exact, axis=1)
    assert (errors < 0.01 * np.linalg.norm(exact, axis=1)).all()


@pytest.mark.usefixtures("unoptimised")
def test_interpolation_by_flat_gaussians():
    def kernel(s, t):
        return np.exp(-((np.subtract.outer(s, t) / 0.3) ** 2))

    t, between = np.linspace(0, 1, 12), np.linspace(0, 1, 100)
    x = linalg.solve(np.float32(kernel(t, t)), np.float32(np.sin(4 * t)))
    assert abs(kernel(between, t) @ np.asarray(x) - np.sin(4 * between)).max() < 1e-3


@pytest.mark.wide
def test_a_gaussian_process_in_single_precision(rng):
    i = np.arange(300)
    a = np.float32(np.exp(-(np.subtract.outer(i, i) ** 2) / 450) + 1e-5 * np.eye(300))
    b = np.float32(np.sin(i / 30) + 0.02 * rng.standard_normal(300))
    x, slope = jax.value_and_grad(lambda b: b @ linalg.solve(a, b))(b)
    assert np.isfinite(x)
    assert np.linalg.norm(np.float64(a) @ np.asarray(slope) / 2 - b) < 0.01 * np.linalg.norm(b)


@pytest.mark.wide
def test_a_large_singular_matrix_has_no_inverse():
    """Each column of the identity is within 7% of the range of this one."""
    ring = np.roll(np.eye(200, dtype="float32"), 1, 0)
    assert np.isnan(linalg.inv(2 * np.eye(200, dtype="float32") - ring - ring.T)).all()
