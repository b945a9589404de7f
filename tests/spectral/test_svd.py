import jax
import numpy as np
import pytest

import jaxqr
from tests.support import matrices, ratios
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import DTYPES, dense, eps, grid

SHAPES = [(1, 1), (2, 3), (10, 5), (5, 10), (50, 50), (90, 41), (200, 200)]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(SHAPES, DTYPES, quick=[((10, 5), "float32"), ((5, 10), "complex128")], cycle=True),
)
def test_lapack_ratios(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for name, a_i, u, s, vh in zip(types, a, *map(np.asarray, jaxqr.svd(a)), strict=True):
        assert (np.diff(s) <= 0).all() and s[-1] >= 0
        residual = ratios.qr_residual(a_i, u * s, vh)
        ratios.below(
            30, name, residual=residual, u=ratios.orthogonality(u), v=ratios.orthogonality(vh.T)
        )
    s = np.linalg.svdvals(a.astype("D"))
    assert (abs(np.asarray(jaxqr.svdvals(a)) - s) <= 2 * max(shape) * eps(dtype) * s[:, :1]).all()


@pytest.mark.parametrize(("shape",), grid([(5, 2), (2, 5), (0, 2)], quick=[((2, 5),)]))
@pytest.mark.usefixtures("unoptimised")
def test_full_matrices_span_the_null_spaces(rng, shape):
    a = dense(rng, shape, "complex128")
    u, s, vh = map(np.asarray, jaxqr.svd(a, full_matrices=True))
    sigma = np.zeros(shape)
    np.fill_diagonal(sigma, s)
    assert_close(u.conj().T @ a @ vh.conj().T, sigma)
    assert_close([u @ u.conj().T, vh @ vh.conj().T], [np.eye(size) for size in shape])


def test_small_singular_values_keep_their_digits(rng):
    a = dense(rng, (5, 4), "float32") * np.float32([1e-20, 1, 1e-10, 1e-5])
    r = np.linalg.qr(a.astype(float)[:, [1, 3, 2, 0]], "r")
    np.testing.assert_allclose(jaxqr.svd(a).S, abs(np.diag(r)), rtol=200 * eps("float32"))


@pytest.mark.usefixtures("unoptimised")
def test_derivatives_at_repeated_values():
    def invariant(a):
        u, s, vh = jaxqr.svd(a)
        return u @ vh, s.sum()

    check_derivatives(invariant, (np.eye(2, 3),))
    assert_close(jax.grad(lambda a: invariant(a)[1])(np.eye(2, 3)), np.eye(2, 3))


@pytest.mark.parametrize(("dtype",), grid(["float32", "complex128"], quick=[("float32",)]))
def test_sign_matrices_with_zero_and_repeated_singular_values(rng, dtype):
    a = (rng.integers(-1, 2, (20_000, 5, 5)) * (rng.random((20_000, 5, 5)) < 0.6)).astype(dtype)
    u, s, vh = map(np.asarray, jaxqr.svd(a))
    assert abs((u * s[:, None]) @ vh - a).max() < 100 * eps(dtype)
    assert abs(s - np.linalg.svd(a, compute_uv=False)).max() < 100 * eps(dtype)
