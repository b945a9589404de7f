"""NIST's certified regressions, and two surveying problems from the Harwell-Boeing collection."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.io
import scipy.linalg

import jaxqr
from benchmarks import accuracy, reference
from tests.support import exact
from tests.support.matrices import grid

pytestmark = pytest.mark.skipif(not reference.FOLDER.is_dir(), reason=reference.MISSING)


@pytest.mark.parametrize(("name",), grid(reference.NIST_LINEAR, quick=[("Filip",)]))
def test_nist_linear(name):
    a, b, certified = reference.nist_linear(name)
    best, refined, default, plain = (
        reference.digits(solve(a, b), certified) for solve in list(accuracy.SOLVERS.values())[:4]
    )
    assert refined > best - 0.3
    assert default > plain - 1
    errors = reference.nist_standard_errors(name)
    ours, theirs = (reference.digits(find(a, b), errors) for find in accuracy.ERRORS.values())
    assert ours > theirs - 1


@pytest.mark.wide
@pytest.mark.parametrize("name", ["Longley", "Filip"])
def test_nist_leverage_and_determinant(name):
    a, b, _ = reference.nist_linear(name)
    fit, (leverage, logdet) = jaxqr.diagnostics(a, b), exact.leverage_and_logdet(a)
    q, r = np.linalg.qr(a)
    assert fit.rank == a.shape[1]
    assert 0 < fit.leverage.min() <= fit.leverage.max() < 1
    assert abs(fit.leverage.sum() - a.shape[1]) < 1e-11
    assert abs(fit.leverage - leverage).max() < 4 * abs((q * q).sum(1) - leverage).max()
    assert abs(fit.logdet - logdet) < 10 * abs(np.log(r.diagonal() ** 2).sum() - logdet) + 1e-12


def waves(x, *periods):
    return [wave(2 * jnp.pi * x / period) for period in periods for wave in (jnp.cos, jnp.sin)]


# Which parameters are nonlinear, and the basis functions that the others multiply.
SEPARABLE = {
    "ENSO": ([3, 6], lambda x, p: [x**0, *waves(x, 12, *p)]),
    "Gauss1": (
        [1, 3, 4, 6, 7],
        lambda x, p: [
            jnp.exp(-p[0] * x),
            *(jnp.exp(-(((x - p[i]) / p[i + 1]) ** 2)) for i in (1, 3)),
        ],
    ),
    "Lanczos3": ([1, 3, 5], lambda x, p: [jnp.exp(-rate * x) for rate in p]),
    "MGH17": ([3, 4], lambda x, p: [x**0, *(jnp.exp(-rate * x) for rate in p)]),
    "Misra1a": ([1], lambda x, p: [1 - jnp.exp(-p[0] * x)]),
}


@pytest.mark.parametrize(("name",), grid(SEPARABLE))
@jax.numpy_dtype_promotion("standard")
def test_nist_nonlinear_by_variable_projection(name):
    x, y, start, certified = reference.nist_nonlinear(name)
    nonlinear, basis = SEPARABLE[name]

    def fit(p):
        return jaxqr.diagnostics(jnp.stack(basis(x, p), axis=1), y)

    solver = optimistix.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
    p = optimistix.least_squares(
        lambda p, _: fit(p).resid, solver, jnp.array(start[nonlinear])
    ).value
    assert reference.digits(p, certified[nonlinear]) > 6
    assert reference.digits(fit(p).x, np.delete(certified, nonlinear)) > 6


@pytest.mark.wide
@pytest.mark.parametrize("method", ["auto", "pivoted", "svd"])
def test_surveying_problems(method):
    for name in ("illc1033", "well1033"):
        a = scipy.io.mmread(reference.FOLDER / "lsq" / f"{name}.mtx").toarray()
        b = scipy.io.mmread(reference.FOLDER / "lsq" / f"{name}_rhs1.mtx")[:, 0]
        expected, _, rank, s = scipy.linalg.lstsq(a, b)
        found = jaxqr.lstsq(a, b, method=method)
        kappa, size = s[0] / s[-1], np.linalg.norm(expected)
        condition = kappa + kappa**2 * np.linalg.norm(a @ expected - b) / (s[0] * size)
        assert found.rank == int(rank)
        assert np.linalg.norm(found.x - expected) < 2 * condition * np.finfo(float).eps * size
