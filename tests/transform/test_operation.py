"""The derivative plumbing and the batch driver, on a toy operation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from jaxqr._qr import derivatives
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule
from tests.support.compiles import compilations
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense


def test_each_mode_runs_its_own_rule():
    rule = Rule(1, lambda args, out, t: (3 * t[0],), lambda args, out, c: (5 * c[0],))
    identity = Operation(lambda x: (x,), lambda x: (x,), rule)
    assert jax.jacfwd(lambda x: identity(x)[0])(jnp.ones(())) == 3
    assert jax.jacrev(lambda x: identity(x)[0])(jnp.ones(())) == 5


def test_reverse_mode_of_qr_runs_the_hand_written_vjp(rng, monkeypatch):
    a, original = dense(rng, (4, 2)), derivatives.qr_vjp
    monkeypatch.setattr(derivatives, "qr_vjp", lambda *args: 2 * original(*args))
    jax.clear_caches()
    gradient = jax.grad(lambda a: (jaxqr.qr(a).R ** 2).sum())(a)
    jax.clear_caches()
    assert_close(gradient, 4 * a)  # the true gradient is 2 A


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_third_derivatives(rng):
    def function(a, b):
        return jaxqr.qr(a).Q.sum() + jaxqr.lstsq(a, b).x.sum()

    check_derivatives(jax.grad(function), (dense(rng, (3, 2)), dense(rng, (3,))), order=2)


@pytest.mark.parametrize("count", [0, 1, 7, 8, 256, 257, 700])
def test_tiles_cover_every_member_once(rng, count):
    a, shared = dense(rng, (count, 2, 3)), dense(rng, (2, 3))
    add = Operation(lambda x, y: (x + y,), lambda x, y: (x,))
    assert_close(jax.vmap(add, (0, None))(a, shared)[0], a + shared[None])


@pytest.mark.usefixtures("on_cpu")
def test_nested_vmap_reaches_the_kernel_as_one_batch():
    seen = []
    record = Operation(lambda x: (seen.append(x.shape) or x,), lambda x: (x,))
    jax.jit(jax.vmap(jax.vmap(record, 1), 3))(jnp.zeros((2, 4, 3, 5)))
    assert seen == [(2, 3, 20)]


def test_a_call_outside_jit_compiles_once(rng, caplog):
    a = dense(rng, (3, 2))
    jax.clear_caches()
    assert [compilations(caplog, lambda x=x: jaxqr.qr(x)) for x in (a, np.flip(a))] == [1, 0]


def test_a_function_that_closes_over_an_array_compiles_once(caplog):
    rate = jnp.ones(())

    def f(x):
        return rate * x

    first, second = (compilations(caplog, lambda: jaxqr.matrix_function(f, [[1.0]])) for _ in "12")
    assert first > 0 == second


def test_disable_jit(rng):
    a = dense(rng, (3, 2))
    with jax.disable_jit():
        q, r = jaxqr.qr(a)
    assert_close(q @ r, a)


def test_an_overflow_under_debug_infs():
    overflow = Operation(lambda x: (x * x,), lambda x: (x,))
    with jax.debug_infs(True), pytest.raises(FloatingPointError):
        jax.jit(overflow)(jnp.array(1e200))


@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_of_a_root_whose_tangent_is_solved_for(rng):
    a, target = dense(rng, (3, 3)) + 4 * np.eye(3), dense(rng, (3,))

    def root(target):
        return jax.lax.custom_root(
            lambda x: a @ x - target,
            np.zeros(3),
            lambda f, x: jaxqr.lstsq(a, target).x,
            lambda g, y: jaxqr.lstsq(jax.jacfwd(g)(y), y).x,
        )

    assert_close(jax.jit(jax.jacrev(root))(target), np.linalg.inv(a))


@pytest.mark.usefixtures("unoptimised")
def test_float64_enabled_inside_jit(rng):
    a = np.float32(np.vander(np.linspace(1, 2, 9), 7))

    @jax.jit
    def fit(a):
        with jax.enable_x64(True):
            return jaxqr.lstsq(a.astype("float64"), np.arange(9.0) % 2).x.astype("float32")

    with jax.enable_x64(False):
        x = fit(a)
    assert_close(x, np.linalg.lstsq(a.astype(float), np.arange(9.0) % 2)[0], 1e-6)
