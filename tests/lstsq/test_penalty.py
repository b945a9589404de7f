"""`penalty=` against mpmath and SciPy, from a ridge of zero to one that acts as a constraint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxqr
from tests.support import exact
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid


def differences(n, order=2, dtype="float64"):
    return np.diff(np.eye(n), order, axis=0).astype(dtype)


def exactly(a, b, penalty, ridge):
    weights = np.r_[np.full(len(penalty), ridge), np.ones(len(a))]
    return exact.solve(np.r_[penalty, a], np.r_[np.zeros(len(penalty)), b], weights)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(12, 5), (4, 7), (90, 20), (2100, 4)], ["float32", "float64", "complex64"], cycle=True),
)
@pytest.mark.usefixtures("no_light_fits")
def test_any_ridge_and_any_units_of_the_penalty(rng, shape, dtype):
    """Only the product ridge·L² matters. The first column is left free."""
    (m, n), real = shape, np.finfo(dtype).dtype
    a, b = dense(rng, shape, dtype), dense(rng, m, dtype)
    penalty = np.pad(differences(n - 1, dtype=dtype), [(0, 0), (1, 0)])
    units = real.type(2.0) ** np.array([0, -30, -10, 12, 40], real)
    for ridge in real.type([1e-12, 1e-4, 1, 1e4, 1e8, 1e14]):
        expected = exactly(a, b, penalty, ridge)
        fit = jaxqr.lstsq(a, b, ridge=ridge / units**2, penalty=units[:, None, None] * penalty)
        assert np.array_equal(fit.rank, [n] * 5)
        assert_close(fit.x, np.stack([expected] * 5), 1e-3 if eps(dtype) > 1e-9 else 1e-11)
        misfit = np.full(5, (abs(b - a @ expected) ** 2).sum())
        assert_close(fit.residuals, misfit, 300 * eps(dtype), scale=1)


@pytest.mark.parametrize(("method",), grid(["auto", "qr", "pivoted", "svd"]))
def test_the_two_ends(rng, method):
    a, b, penalty = dense(rng, (9, 5), "float32"), dense(rng, 9, "float32"), differences(5, 2, "f4")
    x = jaxqr.lstsq(a, b, ridge=np.float32([0, 1e30]), penalty=penalty, method=method).x
    lines = np.vander(np.arange(5.0), 2)
    assert_close(x[0], np.linalg.lstsq(a, b)[0], 1e-5)
    assert_close(x[1], lines @ np.linalg.lstsq(a @ lines, b)[0], 1e-5)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_the_ridge_defaults_to_one_and_the_misfit_leaves_it_out():
    fit = jaxqr.lstsq(np.eye(2), np.array([2.0, 10]), penalty=np.diag([1.0, 2]))
    assert_close(fit[:2], (np.array([1.0, 2]), np.array(65.0)))


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("shape", [(9, 5), (2, 6)])
def test_every_function_takes_it(rng, shape):
    (m, n), ridge = shape, 0.7
    a, b, penalty = dense(rng, shape), dense(rng, m) + 1, dense(rng, (3, n))
    mask, c, d = np.arange(m) > 0, dense(rng, (1, n)), np.ones(1)
    rows, sides = np.r_[ridge**0.5 * penalty, a[1:]], np.r_[0, 0, 0, b[1:]]
    a[0], options = np.nan, {"weights": mask, "ridge": ridge, "penalty": penalty}

    def check(fit, expected):
        assert_close(fit.x, expected)
        assert_close(fit.residuals, ((b - a @ expected)[1:] ** 2).sum(), scale=1)

    check(jaxqr.lstsq(a, b, refine=True, **options), np.linalg.lstsq(rows, sides)[0])
    check(jaxqr.lstsq(a, b, 0.3, **options), np.linalg.lstsq(rows, sides, 0.3)[0])
    null, start = scipy.linalg.null_space(c), np.linalg.lstsq(c, d)[0]
    expected = start + null @ np.linalg.lstsq(rows @ null, sides - rows @ start)[0]
    check(jaxqr.lstsq(a, b, constraints=(c, d), **options), expected)
    inverse = np.linalg.pinv(rows)
    assert_close(jaxqr.covariance(a, **options), inverse @ inverse.T)
    if m > n:
        check(jaxqr.nnls(a, b, **options), scipy.optimize.nnls(rows, sides)[0])


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_at_a_ridge_of_zero(rng):
    a, b, penalty = dense(rng, (7, 4)), dense(rng, 7), differences(4)

    def fit(a, b, penalty, root):
        return jaxqr.lstsq(a, b, ridge=root**2, penalty=penalty)

    check_derivatives(fit, (a, b, penalty, 0.0), order=2)


@pytest.mark.wide
def test_the_slope_in_a_large_ridge(rng):
    a, b, penalty = dense(rng, (9, 5), "float32"), dense(rng, 9, "float32"), differences(5, 2, "f4")

    def loss(a):
        return jaxqr.lstsq(a, b, ridge=1e20, penalty=penalty).x[0]

    lines = jnp.vander(jnp.arange(5.0), 2)
    expected = jax.grad(lambda a: (lines @ jnp.linalg.lstsq(a @ lines, b.astype(float))[0])[0])
    assert_close(jax.grad(loss)(a), expected(a.astype(float)), 1e-4)


def test_a_wrong_penalty_is_named():
    a, b = np.ones((4, 3)), np.ones(4)
    for function in (jaxqr.lstsq, jaxqr.nnls, jaxqr.diagnostics):
        with pytest.raises(ValueError, match=r"`penalty` got shape \(3,\).* jnp\.diag"):
            function(a, b, penalty=np.ones(3))
    with pytest.raises(ValueError, match=r"`penalty` got shape \(3, 2\), but `a` has 3 columns"):
        jaxqr.covariance(a, penalty=np.ones((3, 2)))
    with pytest.raises(TypeError, match="`penalty` got dtype complex128"):
        jaxqr.nnls(a, b, penalty=1j * np.eye(3))


@pytest.mark.wide
def test_nnls_is_right_or_nan_for_any_ridge(rng):
    a, b = abs(dense(rng, (9, 5), "float32")), abs(dense(rng, 9, "float32"))
    penalty, ridges = differences(5, 1, "f4"), np.geomspace(1e-2, 1e20, 23, dtype="float32")
    expected = np.array([exactly(a, b, penalty, ridge) for ridge in ridges])
    expected = np.where(expected.min(1, keepdims=True) > 0, expected, np.nan)
    for scale in (np.ones_like(ridges), ridges**0.5):
        x = jaxqr.nnls(a, b, ridge=ridges / scale**2, penalty=scale[:, None, None] * penalty).x
        assert np.isfinite(x[:9]).all()
        assert np.nanmax(abs(np.asarray(x) / expected - 1)) < 1e-3
