"""A fast kernel, then a general one for the members that it left, on either kind of backend."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from jaxqr._target import thresholds
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule
from tests.support.differences import assert_close
from tests.support.matrices import dense, grid, of_rank


def test_the_general_kernel_runs_as_often_as_members_need_it(backend):
    served = []

    def general(x):
        jax.debug.callback(lambda x: served.append(x.size), x)
        return (-2 * x,)

    double = jax.jit(jax.vmap(Operation(general, lambda x: (x,), fast=lambda x: ((x,), x > 0))))
    width = 1 if backend == "cpu" else 1024 // thresholds.LATER_ROUNDS
    for count in (0, 1, 100, 1024):
        x = np.random.default_rng(count).permutation(np.arange(1024.0) + 0.5 - count)
        served.clear()
        assert_close(double(x)[0], np.where(x > 0, x, -2 * x))
        jax.effects_barrier()
        assert served == [width] * -(-count // width)


def test_a_rule_has_a_fast_and_a_general_form_too(backend):
    fast = Rule(1, lambda args, out, t: (3 * t[0],))
    rule = Rule(1, lambda args, out, t: (5 * t[0],), fast=lambda args, out: (fast, args[0] > 0))
    identity, x = Operation(lambda x: (x,), lambda x: (x,), rule), np.cos(np.arange(300.0))
    for derivative in (jax.jacfwd, jax.jacrev):
        assert_close(jax.vmap(derivative(identity))(x)[0], np.where(x > 0, 3, 5))


def test_each_kernel_is_traced_once_for_equal_calls():
    traced = []
    operation = Operation(
        lambda x: (traced.append("general") or x,),
        lambda x: (x,),
        Rule(1, lambda args, out, t: t),
        fast=lambda x: ((traced.append("fast") or x,), x > 0),
    )
    twice = jax.vmap(jax.value_and_grad(lambda x: operation(jnp.sin(operation(x)[0]))[0]))
    jax.jit(twice).lower(np.ones(1000))
    assert traced == ["fast", "general"]


@pytest.mark.parametrize(("shape",), grid([(6, 3), (3, 6), (70, 20)]))
@pytest.mark.usefixtures("no_light_fits")
def test_no_result_or_gradient_depends_on_a_neighbour(rng, backend, shape):
    """Singular, tiny and ordinary members give the same bits in any company and at any place."""
    a, b = dense(rng, (200, *shape), "float32"), dense(rng, (200, shape[0]), "float32")
    a[::5] = [of_rank(rng, shape, 2, "float32") for _ in a[::5]]
    a[1::50] *= np.float32(1e-12)

    @jax.jit
    @jax.vmap
    def everything(a, b):
        gradient = jax.grad(lambda a: jaxqr.lstsq(a, b).x.sum())(a)
        return jaxqr.lstsq(a, b), gradient, jaxqr.pinv(a), jaxqr.svd(a)

    first = everything(a, b)
    expected = np.linalg.pinv(a.astype(float), 1e-5)
    assert (
        abs(first[2] - np.float32(expected))
        < 1e-3 * abs(expected).max((1, 2), keepdims=True).astype("f")
    ).all()
    order, others = rng.permutation(200), a.copy()
    others[100:] = np.nan
    second = everything(others[order], b[order])
    for x, y in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.array_equal(np.asarray(x)[:100], np.asarray(y)[np.argsort(order)][:100])


@pytest.mark.wide
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_shared_matrix_is_not_copied_for_each_tangent(backend, batch):
    jacobian = jax.jacfwd(lambda a, b: jaxqr.lstsq(a, b).x, 1)
    types = [jax.ShapeDtypeStruct(batch + shape, "float32") for shape in [(500, 40), (500,)]]
    program = jax.jit(jax.vmap(jacobian) if batch else jacobian).lower(*types).compile()
    identities = np.prod(batch) * 500 * 500 * 4  # a copy of A for each tangent is 40 times this
    assert program.memory_analysis().temp_size_in_bytes < 12 * identities


@pytest.mark.parametrize(("size", "outer", "inner"), [(2, 70, 5), (70, 3, 2)])
def test_operands_that_only_some_members_share(rng, backend, size, outer, inner):
    x, y = dense(rng, (outer, size)), dense(rng, (inner, size))
    add = Operation(
        lambda x, y: (x + y,), lambda x, y: (x,), fast=lambda x, y: ((x + abs(y),), (y > 0).all(0))
    )
    y[0] = abs(y[0])
    assert_close(jax.vmap(jax.vmap(add, (None, 0)), (0, None))(x, y)[0], x[:, None] + y)


@pytest.mark.parametrize(
    ("count", "side", "lanes"), [(4, 300, ()), (4, 9, ()), (500, 9, (500,)), (500, 3, (1,))]
)
def test_an_accelerator_takes_only_many_small_matrices_in_lanes(count, side, lanes):
    """The smallest are traced with one lane, and then taken apart into entries."""
    seen = []
    record = Operation(lambda x: (seen.append(x.shape[2:]) or x,), lambda x: (x,))
    jax.export.export(jax.jit(jax.vmap(record)), platforms=["cuda"])(np.ones((count, side, side)))
    assert seen == [lanes]
