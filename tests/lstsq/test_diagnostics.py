"""`diagnostics` against statsmodels, mpmath, NumPy's SVD and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxqr
from tests.support import exact
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import LIGHT, conditioned, dense, eps, grid, listed, of_rank


def by_svd(a, b, weights, ridge, rank):
    """All five results in double precision, for a known rank."""
    a, b = (y.astype(np.result_type(y, float)) for y in (a, b))
    n, roots = a.shape[1], np.sqrt(weights, dtype=float)
    u, s, vh = np.linalg.svd(roots[:, None] * a, False)
    u, s, vh = u[:, :rank], s[:rank], vh[:rank]
    values = np.r_[s**2, np.zeros(rank - len(s))] + ridge  # the eigenvalues of G that are not zero
    gains = s / values[: len(s)]
    x = vh.conj().T @ (gains * (u.conj().T @ (roots * b)))
    logdet = np.log(values).sum() if rank == n else -np.inf
    return x, (b - a @ x) * (weights > 0), abs(u) ** 2 @ (gains * s), logdet


@pytest.mark.wide
def test_longley_as_in_statsmodels():
    data = sm.datasets.longley.load_pandas()
    a, b = sm.add_constant(data.exog.to_numpy()), data.endog.to_numpy()
    fit, theirs = jaxqr.diagnostics(a, b), sm.OLS(b, a).fit()
    leverage, logdet = exact.leverage_and_logdet(a)
    assert_close((fit.x, fit.resid), (theirs.params, theirs.resid), 1e-7)
    assert_close(fit.leverage, theirs.get_influence().hat_matrix_diag, 1e-7)
    assert_close((fit.leverage, fit.logdet), (leverage, logdet), 1e-12)

    single = jaxqr.diagnostics(a.astype("float32"), b.astype("float32"))
    assert_close(single.leverage, leverage, 1e-2)
    assert_close(single.leverage.sum(), 7, 1e-5)


SHAPES = [(9, 4), (5, 5), (3, 7), (90, 20), (90, 70), (20, 90), (70, 90), (2100, 5), (5, 2100)]


@pytest.mark.parametrize(
    ("shape", "method", "dtype"),
    listed(
        [
            *zip(SHAPES, ["auto"] * 9, ["float32", "complex128", "float64"] * 3, strict=True),
            (LIGHT, "auto", "float32"),
            *(((9, 4), name, "float32") for name in ("qr", "pivoted", "svd")),
            *(((3, 7), name, "float64") for name in ("qr", "pivoted", "svd")),
        ]
    ),
)
@pytest.mark.usefixtures("no_light_fits")
def test_any_shape_and_rank(rng, shape, method, dtype):
    (m, n), k, real = shape, min(shape), np.finfo(dtype).dtype
    kappa, units = eps(dtype) ** -0.3, 2.0 ** rng.integers(-20, 20, n) if m >= n else 2.0**30
    ones, uneven, holed = np.ones(m), np.geomspace(1e-3, 3, m), np.r_[0, np.ones(m - 1)]
    cases = [
        (dense(rng, shape, dtype), ones, 0, k),
        (dense(rng, shape, dtype) * units, uneven, 0, k),
        (conditioned(rng, shape, kappa, dtype), ones, 0, k),
        (dense(rng, shape, dtype), holed, 0, min(m - 1, n)),
        (of_rank(rng, shape, k - 2, dtype), uneven, 0, k - 2),
        (of_rank(rng, shape, k - 2, dtype), uneven * holed, 0.5, n),
        (dense(rng, shape, dtype), uneven, 1e9, n),
    ]
    a, w, ridges, ranks = map(np.array, zip(*cases, strict=True))
    a, w, b = a.astype(dtype), w.astype(real), dense(rng, m, dtype)
    missing = np.where(w[..., None] == 0, np.nan, a)
    fits = jax.device_get(jaxqr.diagnostics(missing, b, weights=w, ridge=ridges, method=method))
    for i, (x, resid, leverage, logdet, rank) in enumerate(zip(*fits, strict=True)):
        if method == "qr" and ranks[i] < k:
            assert rank == -1
            assert np.isnan(np.r_[x, leverage, logdet]).all()
            continue
        scales = units if i == 1 else 1
        expected = by_svd(a[i] / scales, b, w[i], ridges[i], ranks[i])
        tol = 20 * eps(dtype) * max(kappa, 100)
        assert rank == min(ranks[i], k)
        assert_close(x * scales, expected[0], tol * (kappa if i == 2 else 1))
        assert_close(resid, expected[1], tol, scale=1)
        assert_close(leverage, expected[2], tol)
        assert ((leverage >= 0) & (leverage <= 1)).all()
        assert not np.r_[leverage, resid].reshape(2, m)[:, w[i] == 0].any()
        volume = 2 * np.log(scales * np.ones(n)).sum()
        np.testing.assert_allclose(logdet, expected[3] + volume, rtol=20 * eps(dtype), atol=tol)


@pytest.mark.parametrize(("shape", "ridge"), listed([((9, 4), 0), ((4, 6), 1), ((80, 18), 0)]))
@pytest.mark.usefixtures("no_light_fits")
def test_weights_far_apart(rng, shape, ridge):
    a, b = dense(rng, (12, *shape), "float32"), dense(rng, shape[0], "float32")
    w = np.ones((12, shape[0]), "float32")
    w[:, 1], w[:, 3] = np.geomspace(1e2, 1e30, 12), np.geomspace(1e-12, 1e12, 12)
    a[::2, 1, 0] = 0
    fit = jaxqr.diagnostics(a, b, weights=w, ridge=ridge or None)
    expected = zip(*map(exact.leverage_and_logdet, a, w, [ridge] * 12), strict=True)
    assert_close((fit.leverage, fit.logdet), tuple(map(np.array, expected)), 2e-5)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("shape", "rank"), grid([(6, 3), (3, 5)], [3, 2]))
def test_derivatives_at_any_rank(rng, shape, rank):
    def fit(u, v, b, w):
        found = jaxqr.diagnostics(u @ v, b, weights=jnp.exp(w))
        return found if rank == shape[1] else found[:3]

    (m, n), w = shape, dense(rng, shape[0])
    check_derivatives(fit, (dense(rng, (m, rank)), dense(rng, (rank, n)), w[::-1], w), order=2)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("shape", "start"), listed([((6, 3), 0.0), ((4, 6), 0.8), ((70, 17), 0.0)])
)
@pytest.mark.usefixtures("no_light_fits")
def test_derivatives_in_a_weight_or_a_ridge_of_zero(rng, shape, start):
    """The first row has weight zero and data, and the second is missing."""
    a, b, roots = dense(rng, shape), dense(rng, shape[0]), 1 + rng.random(shape[0])
    roots[0], present = 0, np.arange(shape[0]) != 1

    def fit(a, roots, root):
        a = jnp.where(present[:, None], a, np.nan)
        return jaxqr.diagnostics(a, b, weights=jnp.where(present, roots**2, 0), ridge=root**2)[2:]

    check_derivatives(fit, (a, roots, start), order=2)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("shape", "name"), listed([((5, 2), "ridge"), ((2, 4), "weights")]))
def test_derivatives_while_a_stays_as_it_is(rng, shape, name):
    a, b = dense(rng, shape), dense(rng, shape[0])
    options = {"ridge": 0.5, "weights": 1 + rng.random(shape[0])}
    check_derivatives(lambda y: jaxqr.diagnostics(a, b, **options | {name: y}), [options[name]], 2)


@pytest.mark.parametrize(
    ("shape", "ridge"), grid([(9, 4), (3, 7), (300, 20), (100, 70)], [1]) + grid([(12, 30)], [2000])
)
@pytest.mark.usefixtures("no_light_fits")
def test_derivatives_keep_their_digits_in_any_units(rng, shape, ridge):
    """One row, or one column of a wide A, is large. JAX's own QR in float64 is the judge."""
    (m, n), count = shape, 20
    a, cotangent = dense(rng, (count, *shape), "float32"), dense(rng, m, "float32")
    (a if m > n else a.mT)[:, 1] *= 1e4 if min(shape) < 16 else 1e3
    direction = a * dense(rng, a.shape, "float32")

    def ours(a):
        fit = jaxqr.diagnostics(a, cotangent, ridge=float(ridge))
        return fit.leverage @ cotangent + fit.logdet

    def theirs(a):
        q, r = jnp.linalg.qr(jnp.r_[a, ridge**0.5 * jnp.eye(n)])
        return (q[:m] ** 2).sum(1) @ cotangent.astype(float) + jnp.log(r.diagonal() ** 2).sum()

    def slopes(loss, dtype):
        both = jax.vmap(lambda a, d: jax.jvp(jax.grad(loss), (a,), (d,)))
        return a * np.array(jax.jit(both)(a.astype(dtype), direction.astype(dtype)))

    found, expected = slopes(ours, "float32"), slopes(theirs, "float64")
    errors = np.linalg.norm(found - expected, axis=(2, 3)) / np.linalg.norm(expected, axis=(2, 3))
    assert (np.quantile(errors, 0.9, axis=1) < [1e-4, 1e-3]).all()


@pytest.mark.usefixtures("unoptimised")
def test_leaving_one_out_with_a_penalty(rng):
    a, b, penalty = dense(rng, (8, 4)), dense(rng, 8), np.diff(np.eye(4), axis=0)
    fit, gram = (
        jaxqr.diagnostics(a, b, ridge=3.0, penalty=penalty),
        a.T @ a + 3 * penalty.T @ penalty,
    )
    without = [
        np.linalg.solve(gram - np.outer(r, r), a.T @ b - r * y) for r, y in zip(a, b, strict=True)
    ]
    assert_close(fit.resid / (1 - fit.leverage), b - (a * without).sum(1))
    assert_close(fit.logdet, np.linalg.slogdet(gram)[1])


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_empty(shape):
    fit = jaxqr.diagnostics(np.ones(shape), np.ones(shape[0]), ridge=np.array([2.0, 0]))
    np.testing.assert_allclose(np.exp(fit.logdet), np.array([2.0, 0]) ** shape[1])
    assert np.array_equal(fit.resid, 1 + fit.leverage)


@pytest.mark.wide
def test_a_wide_fit_forms_nothing_square_and_many_sides_share_one_factorization():
    def loss(a, b):
        fits = jax.vmap(lambda y: jaxqr.diagnostics(a, y, ridge=1.0))(b)
        return fits.leverage.sum() + fits.logdet.sum() + fits.resid.sum()

    args = [jax.ShapeDtypeStruct(s, "float32") for s in [(5, 3000), (77, 5)]]
    text = jax.jit(jax.grad(loss)).lower(*args).as_text()
    assert "3000x77" in text
    assert not any(size in text for size in ("3000x3000", "3005x3005", "77x5x3000", "77x3005x5"))
