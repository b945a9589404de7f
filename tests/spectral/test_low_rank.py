"""`low_rank` against NumPy's SVD, and its derivatives where singular values repeat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid, listed, orthonormal


def with_values(rng, shape, values, dtype="float64"):
    u, v = (orthonormal(rng, size, len(values), dtype) for size in shape)
    return ((u * values) @ v.conj().T).astype(dtype)


def truncated(a, k):
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    return (u[:, :k] * s[:k]) @ vh[:k]


def invariants(a, k):
    left, right = jaxqr.low_rank(a, k)
    return left @ right, left @ left.conj().T


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(5, 3), (3, 6), (2100, 4), (70, 80)], ["float32", "complex128"], cycle=True),
)
def test_it_is_the_truncated_svd(rng, shape, dtype):
    a = with_values(rng, shape, np.geomspace(1, 1e-3, min(shape)), dtype)
    for k in (0, 2, min(shape)):
        left, right = map(np.asarray, jaxqr.low_rank(a, k))
        assert (left.shape, right.shape) == ((shape[0], k), (k, shape[1]))
        assert_close(left.conj().T @ left, np.eye(k), 100 * eps(dtype))
        assert_close(right, left.conj().T @ a, 100 * eps(dtype))
        assert_close(left @ right, truncated(a, k), 300 * eps(dtype))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("shape", "k", "dtype"),
    listed([((6, 4), 2, "float64"), ((4, 6), 2, "complex128"), ((6, 2), 2, "float64")]),
)
def test_derivatives_where_values_repeat(rng, shape, k, dtype):
    spectra = np.array([[3, 3, 1, 1], [2, 2, 0, 0], [3, 3 - 1e-13, 1 + 1e-13, 1], [4, 3, 2, 1]])
    a = np.stack([with_values(rng, shape, s[: min(shape)], dtype) for s in spectra])
    check_derivatives(jax.vmap(lambda a: invariants(a, k)), (a,), order=2)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_the_fourth_derivative(rng):
    a, d = with_values(rng, (4, 3), [2, 2, 1]), dense(rng, (4, 3))
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda t: invariants(a + t * d, 2))))
    check_derivatives(third, (0.0,))


@pytest.mark.newest
@pytest.mark.parametrize(("top",), grid([1 + 1e-6, 1e3]))
def test_a_single_precision_gradient_beside_differences_of_numpy(rng, top):
    a = np.stack([with_values(rng, (7, 5), [top, 1, 1, 0.5, 0.5], "float32") for _ in range(20)])
    d, h = dense(rng, a.shape, "float32"), 1e-6
    moved = jax.jvp(jax.vmap(lambda a: invariants(a, 3)[0]), (a,), (d,))[1]
    ahead, behind = ([truncated(y, 3) for y in a + step * d.astype(float)] for step in (h, -h))
    assert_close(moved, np.subtract(ahead, behind) / (2 * h), 50 * top * eps("float32"))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("dtype",), grid(["float32", "float64"]))
def test_without_a_gap_only_the_derivative_is_nan(rng, dtype):
    spectra = [[2, 1, 1], [2, 0, 0], [0, 0, 0]] * 30 + [[2, 1, 0.999]]
    a = np.stack([with_values(rng, (4, 3), s, dtype) for s in spectra])
    sums, slopes = jax.vmap(jax.value_and_grad(lambda a: invariants(a, 2)[0].sum()))(a)
    assert jnp.isfinite(sums).all()
    assert jnp.isnan(slopes[:-1]).all()
    assert jnp.isfinite(slopes[-1]).all()


def test_a_wrong_rank_is_named():
    with pytest.raises(ValueError, match=r"`k` got 3\. Pass an integer from 0 to 2"):
        jaxqr.low_rank(np.ones((4, 2)), 3)
    with pytest.raises(TypeError, match="`k` is static"):
        jax.jit(jaxqr.low_rank)(np.ones((4, 2)), 1)
