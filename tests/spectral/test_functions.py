"""`matrix_function` and `polar`: values, and derivatives where the vectors have none."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from jax.sharding import PartitionSpec

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid, orthonormal
from tests.support.meshes import cpu_mesh
from tests.support.spectra import relative_error

SWAP = np.float32([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
IDENTITY = np.eye(3, dtype="float32")


def along(function):
    """The value and the first two derivatives along a line."""

    def first(a, e):
        return jax.jvp(function, (a,), (e,))

    def both(a, e):
        (value, slope), (_, bend) = jax.jvp(lambda a: first(a, e), (a,), (e,))
        return value, slope, bend

    return jax.jit(both)


@mpmath.workdps(120)
def exactly_along(function, a, e):
    a, e = (mpmath.matrix(x.astype(complex).tolist()) for x in (a, e))
    h = mpmath.mpf(10) ** -35
    low, mid, high = (function(a + t * e) for t in (-h, 0, h))
    found = mid, (high - low) / (2 * h), (high - 2 * mid + low) / h**2
    return [np.array(x.tolist(), complex) for x in found]


def exact_function(f):
    def function(a):
        values, vectors = mpmath.eigh(a)
        return vectors * mpmath.diag([f(x) for x in values]) * vectors.H

    return function


FUNCTIONS = {
    "log": (jnp.log, mpmath.log),
    "rsqrt": (jax.lax.rsqrt, lambda x: 1 / mpmath.sqrt(x)),
    "wave": (lambda x: jax.lax.complex(jnp.cos(x), jnp.sin(x)), mpmath.expj),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    grid(FUNCTIONS, ["float32", "complex128"], quick=[("log", "float32")]),
)
@pytest.mark.usefixtures("unoptimised")
def test_to_second_order_at_every_gap(rng, name, dtype):
    f, exact = FUNCTIONS[name]
    function, u = along(lambda a: jaxqr.matrix_function(f, a)), eps(dtype)
    cases = [([1, 1 + g, 1 + 2.5 * g, 3], True) for g in [0, *np.geomspace(u, 1, 14)]]
    cases += [([s, s, 1.001 * s, 1], False) for s in (1e-3, 1e-10)] + [
        ([1e-9, 2e-9, 1e-4, 5], False)
    ]
    for values, rotated in cases:
        q = orthonormal(rng, 4, 4, dtype) if rotated else np.eye(4)
        a, e = ((q * values) @ q.conj().T).astype(dtype), dense(rng, (4, 4), dtype)
        a, e = (a + a.conj().T) / 2, e + e.conj().T
        expected = exactly_along(exact_function(exact), a, e)
        for found, y, limit in zip(
            function(a, e), expected, (30 * u, 100 * u, u**0.65), strict=True
        ):
            assert relative_error(found, y) < limit, values


@pytest.mark.usefixtures("unoptimised")
def test_known_derivatives_at_repeated_eigenvalues():
    def root(t):
        return jaxqr.matrix_function(jnp.sqrt, np.diag(np.float32([4, 4, 9])) + t * SWAP)[0, 1]

    def energy(t):
        return jaxqr.matrix_function(lambda x: jnp.log(x) ** 2, IDENTITY + t * SWAP).trace()

    found = jax.jit(lambda t: (jax.grad(root)(t), jax.hessian(energy)(t)))(np.float32(0))
    assert_close(found, (0.25, 4), 1e-6)


AWKWARD = {
    "cancelling": (lambda x: jnp.log(1 + x), [1e-8, 3e-8, -1e-9], 1),
    "step": (lambda x: x > 0.5, [0, 1, 1], 1),
    "clip": (lambda x: jnp.clip(x, 0.9, 1.1), [0.5, 3, 3], 0.08),
    "dead zone": (lambda x: x - jnp.clip(x, -1e-12, 1e-12), [-1e-11, 3e-11, 1e-10], 0.95),
    "jump on a curve": (lambda x: jnp.exp(x) + 1.0 * jnp.heaviside(x, 0.0), [-0.01, 0.01, 1], 51),
    "steep": (jnp.exp, [-50, 70, 0], np.exp(70) / 120),
}


@pytest.mark.wide
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.usefixtures("unoptimised")
def test_functions_that_defeat_one_formula_or_the_other(name):
    f, values, expected = AWKWARD[name]
    a = np.diag(np.float32(values))
    with jax.enable_x64(False):
        slope = jax.jvp(lambda a: jaxqr.matrix_function(f, a), (a,), (SWAP,))[1]
    assert slope[0, 1] == pytest.approx(expected, 1e-4)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_closed_over_values(rng):
    def function(a, p):
        return jaxqr.matrix_function(lambda x: p[0] * jax.nn.softplus(jnp.exp(p[1] * x)), a)

    check_derivatives(function, (np.diag([1.0, 1, 2]), dense(rng, (2,))), order=2)

    a, p = dense(rng, (12, 3, 3)), dense(rng, (12, 2))
    values, v = np.linalg.eigh((a + a.mT) / 2)
    values = p[:, :1] * np.logaddexp(0, np.exp(p[:, 1:] * values))
    assert_close(jax.vmap(function)(a, p), v * values[:, None] @ v.mT)
    check_derivatives(lambda p: function(a, p), (p[0],))

    gradient = jax.vmap(jax.grad(lambda a, p: function(a, p).sum(), (0, 1)))
    mesh, spec = cpu_mesh((4,), ("batch",)), PartitionSpec("batch")
    with jax.set_mesh(mesh):
        args = jax.device_put((a, p), spec)
        found = jax.jit(jax.shard_map(gradient, in_specs=spec, out_specs=spec))(*args)
    assert_close(found, gradient(a, p))


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_only_what_moves_is_differentiated():
    """The power has no derivative in p at a negative number, nor the root in x at zero."""

    def squared(a, p):
        return jaxqr.matrix_function(lambda x: x**p, a).trace()

    def root(c):
        return jaxqr.matrix_function(lambda x: c * jnp.sqrt(x), np.diag([0.0, 4])).trace()

    assert_close(jax.jit(jax.jacfwd(squared))(np.diag([-1.0, 2]), 2.0), np.diag([-2.0, 4]))
    assert_close(jax.jacfwd(root)(1.0), 2)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_third_derivative():
    def entry(t):
        return jaxqr.matrix_function(jnp.exp, np.eye(2) + t * np.eye(2)[::-1])[0, 1]

    assert_close(jax.jit(jax.grad(jax.jacfwd(jax.grad(entry))))(0.0), np.e)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (2, TypeError, "`f` got a int"),
        (lambda x: x * np.ones(2), ValueError, r"shape \(2,\).*vmap"),
    ],
)
def test_what_is_not_an_elementwise_function(f, error, message):
    with pytest.raises(error, match=message):
        jaxqr.matrix_function(f, np.eye(2))


def exact_polar(a):
    """U above P."""
    w, s, vh = mpmath.svd(a, full_matrices=False)
    return mpmath.matrix((w * vh).tolist() + (vh.H * mpmath.diag(s) * vh).tolist())


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(3, 3), (5, 3), (3, 4)], ["complex128", "float32"], quick=[((3, 3), "float32")], cycle=True
    ),
)
@pytest.mark.usefixtures("unoptimised")
def test_polar_to_second_order(rng, shape, dtype):
    function, u = along(lambda a: jnp.concatenate(jaxqr.polar(a))), eps(dtype)
    for values in [[1, 1 + g, 1 - 2 * g] for g in (0, u, 10 * u, u**0.5, 0.2)] + [[30, 1, 1]]:
        left, right = (orthonormal(rng, size, 3, dtype) for size in shape)
        a, e = ((left * values) @ right.conj().T).astype(dtype), dense(rng, shape, dtype)
        for found, y in zip(function(a, e), exactly_along(exact_polar, a, e), strict=True):
            assert relative_error(found, y) < 30 * max(values) * u, values
    a = (np.eye(*shape) * np.geomspace(1, 1e-8, shape[1])).astype(dtype)
    for found, y in zip(function(a, e), exactly_along(exact_polar, a, e), strict=True):
        assert relative_error(found, y) < 100 * u


@pytest.mark.usefixtures("unoptimised")
def test_known_derivatives_at_repeated_singular_values():
    def clipped(t):
        u, p = jaxqr.polar(IDENTITY + t * SWAP)
        return (u @ jaxqr.matrix_function(lambda s: jnp.clip(s, 0.9, 1.1), p))[0, 1]

    assert_close(jax.grad(clipped)(np.float32(0)), 1, 1e-6)
    a = IDENTITY + np.float32(1e-6) * np.float32([[1, 2, 0], [0, 3, 1], [2, 0, 0]])
    assert_close(jax.grad(lambda a: jaxqr.polar(a).U[0, 1])(a)[0, 1], 0.5, 1e-5)


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(40, 40), (70, 20), (6, 9)])
def test_polar_agrees_with_scipy(rng, shape):
    a = dense(rng, shape, "complex128")
    assert_close(jaxqr.polar(a), scipy.linalg.polar(a), 1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, s: jaxqr.matrix_function(lambda x: x * s, a),
        lambda a, s: jaxqr.schur(a, sort=lambda z: z.real < s).T,
    ],
)
def test_a_traced_value_in_a_function_does_not_leak(function):
    with jax.checking_leaks():
        assert jax.eval_shape(function, SWAP, np.float32(2)).shape == (3, 3)
