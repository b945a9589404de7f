"""TSQR, and the default route for tall matrices on each side of each of its switches."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._transform.primitive import numpy_semantics
from tests.support import matrices, ratios
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

SHAPES = [(3, 5), (4, 3), (23, 3), (2047, 5), (2053, 5), (2200, 70)]


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    grid(
        ["tsqr", "auto"],
        SHAPES,
        ["float32", "complex128"],
        quick=[("tsqr", (23, 3), "float32"), ("auto", (2053, 5), "complex128")],
        cycle=True,
    ),
)
def test_lapack_ratios(rng, method, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for member in zip(types, a, *map(np.asarray, jaxqr.qr(a, method=method)), strict=True):
        ratios.check_qr(*member)


def qr_errors(a, q, r):
    return np.array([ratios.qr_residual(a, q, r), ratios.orthogonality(q)])


@pytest.mark.parametrize(("dtype",), grid(["float32", "float64"]))
def test_as_accurate_as_householder_at_any_condition(rng, dtype):
    shape = (100_000, 16)
    basis = matrices.orthonormal(rng, shape[0], 20, dtype)
    for kappa in np.geomspace(1, 1 / eps(dtype), 12):
        a = (basis[:, :16] @ matrices.conditioned(rng, (16, 16), kappa)).astype(dtype)
        q, r = scipy.linalg.qr(a, mode="economic")
        assert (qr_errors(a, *map(np.asarray, jaxqr.qr(a))) < 10 * qr_errors(a, q, r)).all(), kappa

        # Four solutions with no residual, and four with one as large as b.
        x = dense(rng, (16, 8))
        b = (a @ x + basis[:, 16:] @ np.eye(4, 8, 4)).astype(dtype)
        ours, _, rank = map(np.asarray, jaxqr.lstsq(a, b))
        theirs = scipy.linalg.solve_triangular(r, q.T @ b)
        if rank < 16:  # singular to working precision: x is the shortest that fits as well
            assert kappa * eps(dtype) > 0.5
            assert np.linalg.norm((a @ ours - b)[:, :4]) < 10 * eps(dtype) * np.linalg.norm(
                x[:, :4]
            )
            continue
        for part in (slice(4), slice(4, 8)):
            errors = [np.linalg.norm((y - x)[:, part]) for y in (ours, theirs)]
            assert errors[0] < 10 * errors[1], kappa


def test_a_constant_column_keeps_its_unit_length(rng):
    for _ in range(5):
        q = np.float64(jaxqr.qr(matrices.cosines(rng, (2053, 5), "float32")).Q)
        assert_close(q.T @ q, np.eye(5), 5 * eps("float32"))


def test_cholesky_qr_serves_any_condition_and_knows_what_it_cannot(rng):
    a = [matrices.conditioned(rng, (4096, 8), kappa, "float32") for kappa in (1, 20, 1e4, 1e7)]
    a += [a[0] * np.float32(np.arange(8) > 0), a[0] * np.float32(1e-25), np.ones_like(a[0])]
    with numpy_semantics():
        found = [jax.jit(cholesky_qr)(x) for x in a]
    assert [bool(trusted) for _, trusted in found] == [True] * 4 + [False] * 3
    for x, (factors, _) in zip(a[:4], found, strict=False):
        ratios.check_qr("trusted", x, *factors)


@pytest.mark.wide
def test_long_float32_problems_keep_their_rank(rng):
    m = 131072
    alternating = np.tile(np.float32([[1, 9], [1, 11]]), (m // 2, 1))
    x, _, rank = jaxqr.lstsq(alternating, alternating @ np.float32([10, -1]))
    assert rank == 2
    np.testing.assert_allclose(x, [10, -1], rtol=1e-5)

    group = rng.random(m) < 0.3
    dummies = np.float32(np.c_[np.ones(m), group, ~group] * 1.1)
    constants = np.float32(np.ones((m, 1)) * [1.1, 0.7, 2.3])
    for method in ("auto", "pivoted"):
        assert jaxqr.lstsq(dummies, dummies[:, 1], method=method).rank == 2
        assert jaxqr.lstsq(constants, dummies[:, 1], method=method).rank == 1


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.wide
def test_weights_ridge_and_derivatives_on_each_route(rng):
    def fit(a, b, w, ridge):
        return jaxqr.lstsq(a, b, weights=w * w, ridge=1e-12 * ridge * ridge)

    m = 2048
    a = np.stack([dense(rng, (m, 3)), dense(rng, (m, 3)) + 10, dense(rng, (m, 3)) * 1e100])
    b, w, ridge = dense(rng, (m,)), rng.random(m), np.float64(1e6)
    x, residuals, _ = map(np.asarray, fit(a, b, w, ridge))
    for a_i, x_i, residual in zip(a, x, residuals, strict=True):
        stacked = np.vstack([w[:, None] * a_i, np.eye(3)]), np.r_[w * b, 0, 0, 0]
        np.testing.assert_allclose(x_i, np.linalg.lstsq(*stacked)[0], rtol=1e-9)
        assert_close(residual, np.sum((w * (a_i @ x_i - b)) ** 2))
    scales = np.array([1, 1, 1e100])[:, None, None]
    check_derivatives(lambda a, *rest: fit(a * scales, *rest), (a / scales, b, w, ridge), tol=1e-5)


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(2051, 3), (2, 2300)])
@pytest.mark.usefixtures("unoptimised")
def test_svd_and_polar(rng, shape):
    a = dense(rng, shape, "complex128")
    for matrix in a, a * 1e300, a * 1e-300, np.ones_like(a):
        u, s, vh = map(np.asarray, jaxqr.svd(matrix))
        expected, identity = np.linalg.svdvals(matrix), np.eye(len(s))
        assert_close(
            [u * s @ vh / s[0], jaxqr.svdvals(matrix) / s[0]], [matrix / s[0], expected / s[0]]
        )
        assert_close([u.conj().T @ u, vh @ vh.conj().T], [identity, identity])
    check_derivatives(lambda a: (jaxqr.svd(a), jaxqr.svdvals(a), jaxqr.polar(a).U), (a,))
