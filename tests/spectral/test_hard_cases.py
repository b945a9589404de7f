"""Matrices that have defeated a QR algorithm, and derivatives where JAX has none."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.spectral import checks
from tests.support import matrices
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid


def skew(upper, lower):
    return np.diag(upper, 1) + np.diag(lower, -1)


def known_spectra():
    yield np.roll(np.eye(4), 1, 0), [1, 1j, -1, -1j]
    for h in np.geomspace(1e-3, 1e-12, 10):
        a = np.array([[0, 1, 0, h], [1, 0, 0, 0], [0, h, 0, 1], [0, 0, 1, 0]])
        yield a, np.outer([1, -1], np.sqrt([1 + h, 1 - h])).ravel()
    for eta in np.geomspace(1e-8, 1e-10, 5):
        yield (
            skew([1, eta, 1], [1, -eta, 1]),
            np.add.outer([1, -1], [0.5j * eta, -0.5j * eta]).ravel(),
        )
    yield skew([1.0, 1, 0], [1, 1, 0]), [0, 0, 2**0.5, -(2**0.5)]
    yield skew([0.0, 2, 0], [0, -2, 0]), [0, 0, 2j, -2j]
    yield skew([2.0, 3, 2], [-2, -3, -2]), [1j, -1j, 4j, -4j]


@pytest.mark.parametrize(("dtype",), grid(["float64", "float32", "complex128"]))
def test_known_spectra_alone_and_in_a_batch(dtype):
    matrices, spectra = zip(*known_spectra(), strict=True)
    a = np.stack(matrices).astype(dtype)
    for a_i, batched, expected in zip(a, jaxqr.eigvals(a), spectra, strict=True):
        for values in (batched, jaxqr.eigvals(a_i)):
            assert checks.distance(values, expected) < 200 * np.finfo(dtype).eps


@pytest.mark.parametrize(("n",), grid([3, 7, 100], quick=[(3,)]))
def test_cyclic_shift(n):
    roots = np.exp(2j * np.pi * np.arange(n) / n)
    assert checks.distance(jaxqr.eigvals(np.roll(np.eye(n), 1, 0)), roots) < 1e-13


def test_schur_of_zero():
    t, z = jaxqr.schur(np.zeros((4, 4)))
    assert not t.any()
    assert np.array_equal(z, np.eye(4))


@pytest.mark.parametrize(
    ("n", "dtype"),
    grid([3, 4, 6], ["float32", "float64", "complex64"], also=[(4, "float32")], cycle=True),
)
def test_a_hundred_thousand_sign_matrices_converge(rng, n, dtype):
    a = rng.integers(-1, 2, (100_000, n, n)).astype(dtype)
    t, z = map(np.asarray, jaxqr.schur(a))
    assert abs(z @ t @ z.conj().mT - a).max() < 60 * n * np.finfo(dtype).eps
    assert np.isfinite(jaxqr.eigvals(a)).all()
    assert np.isfinite(jaxqr.eigvalsh(a)).all()


def test_balancing(rng):
    a, d = dense(rng, (4, 4)), 2.0 ** np.array([0, 200, -300, 90])
    assert checks.distance(jaxqr.eigvals(d[:, None] * a / d), np.linalg.eigvals(a)) < 1e-13
    order = [2, 0, 3, 1]
    assert np.array_equal(jaxqr.eigvals((np.triu(a, 1) + np.eye(4))[order][:, order]), np.ones(4))


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_second_derivative_of_an_eigenvalue():
    def top(t):
        values, vectors = jaxqr.eig(jnp.array([[1, t], [2 * t, 3]]))
        i = jnp.argmax(values.real)
        return values[i].real, vectors[:, i].real

    both = jax.jit(lambda t: (jax.hessian(lambda t: top(t)[0])(t), jax.jacfwd(top)(t)[1]))
    assert_close(both(0.0), (2, np.array([0.5, 0])))


@pytest.mark.parametrize(
    "a", [np.array([[1.0, 2], [0, 3]]), np.eye(2), np.array([[0.0, 1], [-1, 0]])]
)
@pytest.mark.usefixtures("unoptimised")
def test_gradient_of_the_trace_of_the_schur_form(a):
    assert_close(jax.grad(lambda a: jaxqr.schur(a).T.trace())(a), np.eye(2))


@pytest.mark.parametrize("function", [jaxqr.eigh, jaxqr.eig])
@pytest.mark.usefixtures("unoptimised")
def test_a_repeated_pair_does_not_spoil_a_simple_eigenvector(function):
    def top(a):
        values, vectors = function(a)
        return vectors[:, jnp.argmax(values.real)].real

    direction = np.eye(3, k=2) + np.eye(3, k=-2)
    assert_close(jax.jvp(top, (np.diag([2.0, 2, 5]),), (direction,))[1], np.array([1 / 3, 0, 0]))


@pytest.mark.wide
@pytest.mark.parametrize("name", ["schur", "complex schur", "eig"])
@pytest.mark.usefixtures("unoptimised")
def test_real_matrix_with_conjugate_pairs_to_second_order(rng, name):
    a = dense(rng, (5, 5)) + 3 * skew([1, 0, 1, 0], [-1, 0, -1, 0])
    assert np.count_nonzero(np.linalg.eigvals(a).imag) == 4
    function = getattr(jaxqr, name, lambda a: jaxqr.schur(a, "complex"))
    check_derivatives(function, (a,), order=2)


@pytest.mark.parametrize(
    "function", [jaxqr.hessenberg, jaxqr.schur, jaxqr.eig, jaxqr.eigh, jaxqr.qr_iteration]
)
def test_shapes(function):
    assert function(np.zeros((2, 0, 0)))[1].shape == (2, 0, 0)
    with pytest.raises(ValueError, match=r"`a` got shape \(2, 3\).*square"):
        function(np.ones((2, 3)))


@pytest.mark.parametrize(("name",), grid(["eigh", "svd"], quick=[("eigh",)]))
def test_a_large_diagonal_matrix_is_solved_exactly(name):
    spread = [1] * 129 + [1e30] if name == "eigh" else [1e30] + [1] * 129
    for diagonal in np.float32([spread, np.ones(130)]):
        for result in getattr(jaxqr, name)(np.diag(diagonal)):
            assert np.array_equal(result, diagonal if result.ndim == 1 else np.eye(130))


@pytest.mark.parametrize(("n",), grid([65, 200], quick=[(65,)]))
def test_the_qr_algorithm_keeps_the_tiny_weights_of_gauss_quadrature(n):
    """The 50th moment of the normal distribution is 49·47·…·1."""
    upper = np.diag(np.sqrt(np.arange(1, n, dtype="float32")), 1)
    nodes, vectors = map(np.float64, jaxqr.eigh(upper + upper.T, method="qr"))
    assert vectors[0] ** 2 @ nodes**50 == pytest.approx(math.prod(range(1, 50, 2)), rel=1e-4)


@pytest.mark.parametrize(("n", "dtype"), grid([1, 2, 5, 70], ["complex64", "float64"], cycle=True))
def test_the_qr_algorithm_at_any_order(rng, n, dtype):
    types = matrices.eigenvalue_types(rng, n, dtype)
    a = matrices.stack(types, dtype)
    a = a / 2 + a.conj().mT / 2
    values, vectors = map(np.asarray, jaxqr.eigh(a, method="qr"))
    for member in zip(types, a, values, vectors, strict=True):
        checks.check_eigh(*member)
    difference = abs(np.asarray(jaxqr.eigvalsh(a, method="qr")) - values)
    assert (difference <= n * eps(dtype) * abs(values).max(1, keepdims=True)).all()


@pytest.mark.parametrize(("dtype",), grid(["float32", "complex64"], quick=[("float32",)]))
@pytest.mark.usefixtures("unoptimised")
def test_the_small_root_of_a_block_does_not_cancel(dtype):
    a = np.array([[0, 1], [3e6, -1e7]], dtype)
    values = np.asarray(jaxqr.eigvals(np.stack([a, a.T, a[::-1, ::-1], a.T[::-1, ::-1]])))
    np.testing.assert_allclose(np.sort(values), [[-1e7, 0.3]] * 4, rtol=1e-5)
