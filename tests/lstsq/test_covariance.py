"""`covariance` against mpmath and NumPy. NIST's standard errors are in test_reference_data.py."""

import jax
import mpmath
import numpy as np
import pytest

import jaxqr
from tests.support import matrices
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

pytestmark = pytest.mark.usefixtures("unoptimised")


@mpmath.workdps(200)
def exact(a, weights, along=None):
    """The inverse for real data; or its derivative along a change of A and of the weights."""
    a, w = (np.vectorize(mpmath.mpf)(np.float64(x)) for x in (a, weights))
    c = np.array((mpmath.matrix(((a.T * w) @ a).tolist()) ** -1).tolist())
    if along is not None:
        half = (a.T * w) @ np.float64(along[0])
        c = -c @ (half + half.T + (a.T * np.float64(along[1])) @ a) @ c
    return c.astype(float)


def error(found, expected, like=None):
    """Each entry beside the standard errors that it belongs to."""
    sizes = np.sqrt(abs(np.diagonal(expected if like is None else like)))
    return (abs(np.asarray(found) - expected) / sizes / sizes[:, None]).max()


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(9, 4), (40, 40), (200, 20), (100, 70), (2100, 5)],
        ["float32", "complex64"],
        quick=[((9, 4), "float32")],
        cycle=True,
    ),
)
def test_it_loses_the_condition_number_once_whatever_the_units(rng, shape, dtype):
    kappas = np.geomspace(2, 1e4, 9)  # at the last, AᴴA is singular in this precision
    units = np.float32(2.0 ** rng.integers(-50, 50, (9, 1, shape[1])))
    units[::2] = 1
    a = np.stack([matrices.conditioned(rng, shape, kappa, dtype) for kappa in kappas])
    found = np.asarray(jaxqr.covariance(a * units))
    assert np.array_equal(found, found.conj().mT)
    for c, member, kappa, unit in zip(found, a, kappas, np.float64(units), strict=True):
        inverse = np.linalg.pinv(member.astype("complex128"))
        assert error(c * unit * unit.T, inverse @ inverse.conj().T) < 8 * kappa * eps(dtype)


@pytest.mark.parametrize(
    ("shape", "rcond"), grid([(7, 4), (3, 5)], [None, 0.3], quick=[((7, 4), None)])
)
def test_any_rank_with_weights_and_a_ridge(rng, shape, rcond):
    n, w, ridge = shape[1], rng.random((9, shape[0])), np.r_[np.zeros(6), 0.01, 1, 100]
    a = np.stack([matrices.of_rank(rng, shape, i % 5, "complex128") for i in range(9)])
    w[:, 0] = 0
    gram = (a.conj().mT * w[:, None]) @ a + ridge[:, None, None] * np.eye(n)
    a[:, 0] = np.nan
    found = jaxqr.covariance(a, rcond, weights=w, ridge=ridge)
    assert_close(list(found), list(np.linalg.pinv(gram, (rcond or 1e-6) ** 2)))


@pytest.mark.wide
def test_stiff_weights(rng):
    a, e = dense(rng, (2, 9, 6, 3), "float32")
    w, dw = np.float32(1 + rng.random((2, 9, 6)))
    w[:, 2], w[:, 5] = np.geomspace(1, 1e24, 9), 0
    dw[:, 2] *= w[:, 2]
    found, moved = jax.jvp(lambda a, w: jaxqr.covariance(a, weights=w), (a, w), (e, dw))
    for i in range(9):
        expected = exact(a[i], w[i])
        assert error(found[i], expected) < 1e-5
        assert error(moved[i], exact(a[i], w[i], (e[i], dw[i])), expected) < 1e-4


@pytest.mark.wide
def test_a_second_derivative_on_stiff_weights(rng):
    a, e = dense(rng, (2, 5, 3))

    @jax.jit
    def slope_and_bend(t, heavy):
        def slope(t):
            w = np.ones(5) + heavy * np.eye(5)[0]
            return jax.grad(lambda t: jaxqr.covariance(a + t * e, weights=w).trace())(t)

        return jax.jvp(slope, (t,), (1.0,))

    for heavy in (1e9, 1e20, 1e60):
        ahead, behind = (slope_and_bend(t, heavy)[0] for t in (1e-6, -1e-6))
        assert_close(slope_and_bend(0.0, heavy)[1], (ahead - behind) / 2e-6, 1e-5)


@pytest.mark.wide
def test_derivatives_at_deficient_rank(rng):
    def function(u, v, w):
        return jaxqr.covariance(u @ v, weights=abs(w))

    args = dense(rng, (5, 2), "complex128"), dense(rng, (2, 3), "complex128"), 1 + rng.random(5)
    check_derivatives(function, args, order=2)


def test_qr_gives_no_error_bars_for_a_fit_that_the_precision_cannot_make():
    a = np.vander(np.arange(1990.0, 2030), 4)
    assert np.isnan(jaxqr.covariance(np.float32(a), method="qr")).all()
    found = jaxqr.covariance(a, method="qr")
    assert error(found, exact(a, np.ones(40))) < 1e-7
    assert found[3, 3] ** 0.5 == pytest.approx(1.07e6, rel=0.01)


@pytest.mark.parametrize(("method",), grid(["qr", "pivoted", "svd", "normal"]))
def test_each_method(rng, method):
    a, w = dense(rng, (3, 6, 3)), 1 + rng.random((3, 6))
    a[1, :, 2], w[2, 0] = a[1, :, 0], 1 if method == "normal" else 1e30
    found = np.asarray(jaxqr.covariance(a, weights=w, method=method))
    assert max(error(found[i], exact(a[i], w[i])) for i in (0, 2)) < 1e-12
    if method in ("qr", "normal"):
        assert np.isnan(found[1]).all()
    else:
        assert_close(found[1], np.linalg.pinv((a[1].T * w[1]) @ a[1], 1e-10))


@pytest.mark.wide
def test_a_cut_on_the_pivots_gives_the_covariance_of_that_fit(rng):
    a = matrices.conditioned(rng, (6, 3), 100, "complex128") * [1, 3, 1]

    def function(a):
        return jaxqr.covariance(a, 0.03, method="pivoted")

    inverse, _, rank = map(np.asarray, jaxqr.lstsq(a, np.eye(6) + 0j, 0.03, method="pivoted"))
    assert rank == 2
    assert_close(function(a), inverse @ inverse.conj().T)
    check_derivatives(function, (a,), order=2)


@pytest.mark.wide
def test_failure_is_visible():
    a, w = np.ones((9, 7, 4)), np.ones((9, 7))
    a[0, 0, 0], w[1, 0] = np.inf, -1
    ridge = np.where(np.arange(9) == 2, -1.0, 0)
    found = jaxqr.covariance(a + 0j, weights=w, ridge=ridge)
    assert np.array_equal(np.isnan(found).mean((1, 2)), np.arange(9) < 3)
