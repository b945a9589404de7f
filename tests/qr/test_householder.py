import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support import matrices
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import DTYPES, dense, grid
from tests.support.ratios import check_qr

# The small sizes, then each side of the limits on written-out sums, lanes, panels and stages.
SHAPES = [(1, 1), (2, 2), (3, 3), (5, 1), (1, 5), (10, 5), (5, 10), (50, 50)]
SHAPES += [(64, 33), (65, 32), (65, 33), (40, 70), (200, 161), (800, 770)]
QUICK = [((10, 5), dtype) for dtype in DTYPES] + [((65, 33), "complex64")]
QUICK += [((1, 1), "float32"), ((5, 10), "complex64"), ((200, 161), "float32")]
ALSO = [((65, 33), dtype) for dtype in DTYPES]


@pytest.mark.parametrize(
    ("shape", "dtype"), grid(SHAPES, DTYPES, quick=QUICK, cycle=True, also=ALSO)
)
def test_lapack_ratios(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for mode in ("reduced", "complete"):
        for member in zip(types, a, *map(np.asarray, jaxqr.qr(a, mode)), strict=True):
            check_qr(*member)


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (4, 2), (2, 4)])
@pytest.mark.usefixtures("unoptimised")
def test_shapes_are_numpys(shape):
    a = np.ones(shape)
    for mode in ("reduced", "complete", "r"):
        ours, theirs = jaxqr.qr(a, mode), np.linalg.qr(a, mode)
        assert [x.shape for x in jax.tree.leaves(ours)] == [
            x.shape for x in jax.tree.leaves(theirs)
        ]


@pytest.mark.parametrize(
    ("a", "r"),
    [
        ([[2e38, 1], [1e38, 1]], [[5**0.5 * 1e38, 3 / 5**0.5], [0, 1 / 5**0.5]]),
        ([[3e-25, 1e-25], [4e-25, 2e-25]], [[5e-25, 2.2e-25], [0, 0.4e-25]]),
        ([[1, 1e30], [0, 1e-30]], [[1, 1e30], [0, 1e-30]]),
        ([[3e-38, 0], [4e-38, 5e30]], [[5e-38, 4e30], [0, 3e30]]),
    ],
)
def test_extreme_scales(a, r):
    np.testing.assert_allclose(jaxqr.qr(np.float32(a), "r"), r, rtol=2e-6)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_single(dtype):
    r = jaxqr.qr(jnp.array([[300], [400]], dtype), "r")
    assert r.dtype == dtype
    assert r.item() == 500


@pytest.mark.usefixtures("unoptimised")
def test_no_jump_at_the_identity():
    def factors(t):
        return jaxqr.qr(jnp.array([[1, 0], [t, 1]]))

    assert_close(factors(1e-9), factors(0.0), 2e-9)
    dq, dr = jax.jacfwd(factors)(0.0)
    assert_close((dq, dr), (np.array([[0, -1], [1, 0]]), np.array([[0, 1], [0, 0]])))


@pytest.mark.usefixtures("unoptimised")
def test_complete_q_is_differentiable_at_the_identity():
    gradient = jax.grad(lambda a: jaxqr.qr(a, "complete").Q[::2, 2].prod())(jnp.eye(3, 2))
    assert_close(gradient, np.array([[0, 0], [0, 0], [-1, 0]]))


@pytest.mark.usefixtures("unoptimised")
def test_gram_matrix_is_differentiable_at_a_zero_column():
    def entry(a):
        r = jaxqr.qr(a, "r")
        return (r.T @ r)[0, 1]

    assert_close(jax.grad(entry)(jnp.diag(jnp.array([0.0, 1]))), np.array([[0, 0], [1, 0]]))


@pytest.mark.parametrize(("shape", "dtype"), [((6, 4), "float64"), ((3, 5), "complex128")])
@pytest.mark.usefixtures("unoptimised")
def test_contract_at_deficient_rank(rng, shape, dtype):
    a = dense(rng, shape, dtype)
    a[:, 1] = 3 * a[:, 0]

    def defined(a):
        q, r = jaxqr.qr(a)
        return r.conj().T @ r, q[:, 0], r[:, 0]

    check_derivatives(defined, (a,))


@pytest.mark.parametrize(("n",), grid([3, 100], quick=[(3,)]))
def test_a_small_pivot_counts_unless_it_is_rounding_error(rng, n):
    def slopes(function):
        return jax.jit(lambda a, e: jax.jvp(function, (a,), (e,))[1])

    def signed(a):
        q, r = jnp.linalg.qr(a)
        return q * jnp.sign(r.diagonal())[None], r * jnp.sign(r.diagonal())[:, None]

    both = slopes(lambda a: (jaxqr.qr(a).Q, jaxqr.qr(a).R.T @ jaxqr.qr(a).R))
    e = dense(rng, (n, n), "float32")
    graded = np.float32(np.geomspace(1, 1e-9, n)[:, None] * (dense(rng, (n, n)) + 3 * np.eye(n)))
    close = np.float32(matrices.conditioned(rng, (n, n), 3e4))
    for a in (graded, close):
        expected = np.asarray(slopes(signed)(a.astype(float), e.astype(float))[0])
        assert np.linalg.norm(np.asarray(both(a, e)[0]) - expected) < 0.01 * np.linalg.norm(
            expected
        )
    for _ in range(10):
        a = matrices.of_rank(rng, (n, n), n // 2, "float32")
        assert_close(both(a, e)[1], a.T @ e + e.T @ a, 1e-3)


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_of_the_blocked_kernel(rng, mode):
    check_derivatives(lambda a: jaxqr.qr(a, mode), (dense(rng, (70, 40)),))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_gradient_at_any_scale(rng, scale):
    a = dense(rng, (4, 3), "float32")
    gradient = jax.grad(lambda a: jaxqr.qr(a).Q.sum())
    assert_close(np.asarray(gradient(a * np.float32(scale))) * scale, gradient(a), 1e-4)
