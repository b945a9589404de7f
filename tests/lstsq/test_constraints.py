"""`lstsq` with C x = d, against LAPACK's gglse and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support import matrices
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

pytestmark = pytest.mark.usefixtures("unoptimised")


def gglse(a, b, c, d):
    return scipy.linalg.get_lapack_funcs("gglse", (a,))(a, c, b, d)[3]


def shortest(a, b, c, d):
    start, basis = np.linalg.pinv(c, 1e-10) @ d, scipy.linalg.null_space(c, 1e-10)
    return start + basis @ scipy.linalg.pinv(a @ basis, atol=1e-10) @ (b - a @ start)


@mpmath.workdps(200)
def exact(a, b, c, d, weights=None):
    """From Lagrange's equations, for real data of full rank."""
    weights = np.ones(len(a)) if weights is None else weights
    a, b, c, d, w = (np.vectorize(mpmath.mpf)(np.float64(x)) for x in (a, b, c, d, weights))
    system = np.block([[(a.T * w) @ a, c.T], [c, np.zeros((len(c),) * 2)]])
    x = mpmath.lu_solve(mpmath.matrix(system.tolist()), mpmath.matrix([*(a.T * w) @ b, *d]))
    return np.array(x.tolist(), float)[: a.shape[1], 0]


def fit(a, b, c, d, **options):
    """Of a batch of vectors."""
    found = jaxqr.lstsq(a, b[..., None], constraints=(c, d[..., None]), **options)
    return np.asarray(found.x)[..., 0], np.asarray(found.residuals)[..., 0], np.asarray(found.rank)


def problems(rng, count, m, n, p, dtype="float64"):
    return [dense(rng, (count, *shape), dtype) for shape in [(m, n), (m,), (p, n), (p,)]]


def assert_feasible(c, d, x):
    terms = np.einsum("kij,kj->ki", abs(c), abs(x)) + abs(d)
    gap = abs(np.einsum("kij,kj->ki", c, x.astype(np.promote_types(x.dtype, "float64"))) - d)
    assert (gap.max(1) <= 20 * eps(x.dtype) * terms.max(1)).all()


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    grid(
        ["auto"],
        [(9, 5, 2), (3, 6, 3), (4, 4, 4), (90, 40, 7), (2100, 4, 1)],
        matrices.DTYPES,
        quick=[("auto", (9, 5, 2), "float32")],
        cycle=True,
        also=[("auto", (*matrices.LIGHT, 3), "float32")],
    )
    + grid(["qr", "pivoted", "svd", "normal"], [(9, 5, 2)], ["complex128", "float32"], cycle=True),
)
@pytest.mark.usefixtures("no_light_fits")
def test_as_accurate_as_gglse(rng, method, shape, dtype):
    (m, n, p), count = shape, 64 if max(shape) < 10 else 8
    wide = np.promote_types(dtype, "float64")
    for kappa_a, kappa_c in [(3, 3)] if method == "normal" else [(3, 3), (300, 3), (3, 300)]:
        _, b, _, d = problems(rng, count, m, n, p, dtype)
        a = np.stack([matrices.conditioned(rng, (m, n), kappa_a, dtype) for _ in b])
        c = np.stack([matrices.conditioned(rng, (p, n), kappa_c, dtype) for _ in b])
        x, residuals, rank = fit(a, b, c, d, method=method)
        members = list(zip(a, b, c, d, strict=True))
        theirs = np.stack([gglse(*member) for member in members])
        assert (rank == n).all()
        assert_feasible(c, d, x)
        misfit = np.linalg.norm(np.einsum("kij,kj->ki", a, theirs) - b, axis=1) ** 2
        assert_close(
            residuals, misfit, 1e5 * eps(dtype), scale=1 if len(a[0]) + len(c[0]) <= n else 0
        )
        if dtype == wide:
            assert_close(x, theirs, 1e5 * eps(dtype))
            continue
        truth = np.stack([gglse(*(y.astype(wide) for y in member)) for member in members])
        errors = [np.mean(abs(y - truth).max(1) / abs(truth).max(1)) for y in (x, theirs)]
        assert errors[0] < 4 * errors[1], (kappa_a, kappa_c)


def test_the_units_of_columns_and_constraints_do_not_matter(rng):
    a, b, c, d = problems(rng, 64, 9, 5, 2, "float32")
    columns, rows = (np.float32(10 ** rng.uniform(-8, 8, (64, size))) for size in (5, 2))
    x = fit(a * columns[:, None], b, rows[..., None] * c * columns[:, None], rows * d)[0]
    assert_close(x * columns, fit(a, b, c, d)[0], 1e-4)


def test_any_scale(rng):
    a, b, c, d = problems(rng, 1, 9, 5, 2)
    a, b, c, d = (y + np.sign(y) for y in (a, b, c, d))  # so that every entry stays normal
    scales = [(p, q, r) for p in (-37, -18, 0, 37) for q in (-37, 0, 18, 37) for r in (-30, 0, 30)]
    scales = [(p, q, r) for p, q, r in scales if max(abs(p + r), abs(q + r)) <= 37]
    of_a, of_c, of_x = 10.0 ** np.resize(scales, (64, 3)).T[..., None]
    system = a * of_a[..., None], b * of_a * of_x, c * of_c[..., None], d * of_c * of_x
    x = fit(*map(np.float32, system))[0]
    assert_close(x / of_x, np.tile(gglse(a[0], b[0], c[0], d[0]), (64, 1)), 1e-5)


@pytest.mark.wide
def test_no_data_at_all():
    found = jaxqr.lstsq(np.zeros((0, 2)), [], weights=[], constraints=([[1.0, 1.0]], [4.0]))
    assert_close(tuple(found), (np.array([2.0, 2.0]), 0.0, 1))


def test_variables_that_the_data_hardly_see(rng):
    a, b, c, d = problems(rng, 64, 9, 5, 2, "float32")
    a[:32, :, 1] *= 1e-10
    a[16:48, :, 3] = 0
    x, _, rank = fit(a, b, c, d)
    assert (rank == 5).all()
    assert_close(x, np.stack(list(map(exact, a, b, c, d))), 1e-4)


def test_deficient_rank_gives_the_shortest_solution(rng):
    a, b, c, d = problems(rng, 64, 9, 5, 2, "float32")
    c[32:, 1] = c[32:, 0] + c[32:, 1] / 30
    a[..., 4], c[..., 4] = a[..., 0] + a[..., 2], c[..., 0] + c[..., 2]
    x, _, rank = fit(a, b, c, d)
    a, c = np.float64(a), np.float64(c)
    a[..., 4], c[..., 4] = a[..., 0] + a[..., 2], c[..., 0] + c[..., 2]
    assert (rank == 4).all()
    assert_close(x, np.stack(list(map(shortest, a, b, c, d))), 1e-4)


@pytest.mark.parametrize(
    ("method", "shape"),
    grid(["auto"], [(9, 5, 4), (6, 3, 5)]) + grid(["qr"], [(1, 7, 4)]),
)
def test_repeated_and_contradictory_constraints(rng, method, shape):
    m, n, p = shape
    a, b, c, d = problems(rng, 64, m, n, 2)
    mix = np.concatenate([np.eye(2) + np.zeros((64, 1, 1)), dense(rng, (64, p - 2, 2))], axis=1)
    mix[:8, -1], mix[8:16, -1] = [1, 0], 0
    mix = mix[:, rng.permutation(p)] * 10 ** rng.uniform(-9, 9, (64, p, 1))
    more_c, more_d = mix @ c, np.einsum("kij,kj->ki", mix, d)
    x, _, rank = fit(a, b, more_c, more_d, method=method)
    assert (rank == min(n, m + 2)).all()
    assert_close(x, np.stack(list(map(shortest, a, b, c, d))))

    sizes = abs(mix).max(2)
    more_d[::2] += 1e-9 * np.where(sizes == 0, 1, sizes)[::2] * dense(rng, (32, p))
    spoiled, residuals, _ = fit(a, b, more_c, more_d, method=method)
    assert np.isnan(spoiled[::2]).all()
    assert np.isnan(residuals[::2]).all()
    assert np.array_equal(spoiled[1::2], x[1::2])


def test_a_large_constraint_hides_no_contradiction_in_a_small_one(rng):
    a, b, c, d = problems(rng, 64, 9, 5, 4)
    c[:], d[:] = np.eye(5)[[0, 1, 1, 2]], [1e18, 1, 1, 0]
    d[1, 2] = 2
    x = fit(a, b, c, d)[0]
    np.testing.assert_allclose(x[0, :3], [1e18, 1, 0], 1e-14)
    assert np.isnan(x[1]).all()


@pytest.mark.wide
def test_weights_ridge_and_missing_rows(rng):
    a, b, c, d = problems(rng, 9, 8, 4, 1)
    w, ridge = rng.random((9, 8)), np.r_[np.zeros(5), 1e-9, 1, 1e3, 1e12]
    w[:, 0], w[:5, 1] = 0, [1, 1e8, 1e16, 1e32, 1e60]
    holed_a, holed_b = a.copy(), b.copy()
    holed_a[::2, 0], holed_b[1::2, 0] = np.nan, np.inf
    x, residuals, _ = fit(holed_a, holed_b, c, d, weights=w, ridge=ridge)
    for i in range(9):
        system = np.vstack([a[i], np.eye(4)]), np.r_[b[i], np.zeros(4)], c[i], d[i]
        np.testing.assert_allclose(x[i], exact(*system, np.r_[w[i], [ridge[i]] * 4]), 1e-9)
        light = w[i] < 1e9
        assert_close(residuals[i], (w[i] * (a[i] @ x[i] - b[i]) ** 2)[light].sum(), 1e-7)

    def loss(a, b, c, d, w):
        x, residuals, _ = jaxqr.lstsq(a, b, weights=w, constraints=(c, d))
        return x.sum() + residuals

    slopes = jax.jit(jax.grad(loss, (0, 1, 2, 3, 4)))
    holed, whole = slopes(holed_a[0], b[0], c[0], d[0], w[0]), slopes(a[0], b[0], c[0], d[0], w[0])
    assert_close(holed, (*whole[:4], whole[4].at[0].set(0)))


@pytest.mark.wide
def test_derivatives_with_repeated_constraints_at_deficient_rank(rng):
    def solve(a, b, c, d, mix):
        twice = np.array([[1.0, 0], [0, 1], [1, 1]])
        return jaxqr.lstsq(a @ mix, b, constraints=(twice @ c @ mix, twice @ d))

    check_derivatives(solve, [dense(rng, s) for s in [(6, 3), (6,), (2, 3), (2,), (3, 4)]])


def test_shapes_and_errors():
    a, b, c, d = np.eye(4, 3), np.ones(4), np.ones((1, 3)), np.ones(1)

    def shape(b, c, d, **options):
        return jax.eval_shape(lambda: jaxqr.lstsq(a, b, constraints=(c, d), **options)).x.shape

    assert shape(b, c, d) == shape(b, c[:0], d[:0]) == (3,)
    assert shape(np.ones((4, 2)), c, d) == shape(b, c, np.ones((1, 2))) == (3, 2)
    assert shape(b, np.ones((7, 1, 3)), d) == (7, 3)
    for args, options, message in [
        ((b, c, d), {"rcond": 0.1}, "`constraints` cannot be combined with `rcond`"),
        ((b, c, d), {"refine": True}, "`constraints` cannot be combined with `refine=True`"),
        ((b, c[0], d), {}, r"`constraints\[0\]` got shape \(3,\)"),
        ((b, c, b), {}, r"`constraints\[1\]` got shape \(4,\)"),
        ((np.ones((4, 2)), c, c), {}, "has 3 columns and `b` has 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            shape(*args, **options)
    with pytest.raises(TypeError, match="Pass a pair"):
        jaxqr.lstsq(a, b, constraints=c)


def test_repeated_constraints_in_an_iteration_that_has_converged(rng):
    a, c = np.eye(3, dtype="float32"), np.float32([[1, 3, 0], [0, 1, 3], [1, 4, 3]])
    y, x = dense(rng, (100, 3, 1), "float32"), np.zeros((100, 3, 1), "float32")
    null = scipy.linalg.null_space(np.float64(c), 1e-10)
    for _ in range(3):
        x = x + np.asarray(jaxqr.lstsq(a, y - x, constraints=(c, -c @ x)).x)
        assert_close(x, null @ null.T @ y, 1e-5)
    assert np.isnan(
        jaxqr.lstsq(a, y, constraints=(c, 0 * y + np.float32([[0], [0], [0.1]]))).x
    ).all()
