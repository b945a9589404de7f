"""A kernel taken apart into entries gives what JAX gives for the kernel itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxqr._target import backend, thresholds
from jaxqr._transform.entrywise.interpreter import entry_by_entry

pytestmark = pytest.mark.usefixtures("unoptimised")


def moves(a):
    part = lax.dynamic_slice_in_dim(a, jnp.int32(1) + 7, 2, 1)  # the start is clamped
    padded = lax.pad(a, 5.0, [(-1, 2, 1), (1, -2, 0), (0, 0, 0)])
    updated = lax.dynamic_update_slice_in_dim(a, -part, 1, 1)
    return padded, updated, a[::-1, ::2].swapaxes(0, 1), a[np.array([[2, 0], [2, 1]])], a[:0]


def searches(a):
    tied = jnp.where(a > 1, jnp.nan, jnp.round(a))
    return lax.argmax(tied, 0, jnp.int32), lax.argmin(tied, 1, jnp.int32), a.prod((0, 1))


def known_loop(a):
    def step(total, row):
        return total * a[0] + row, (total, jnp.ones(1))

    last, outputs = lax.scan(step, a[1], a, reverse=True)
    return last, *outputs


def iteration_and_branch(a):
    """Each member takes its own number of steps. Two numbers start out equal, and two constant."""

    def step(state):
        count, x, y, z = state
        return count + 1, x / 2, y + a[1, 1], z + a[2, 2]

    start = jnp.zeros(1, int), a[0, 0], a[0, 0], jnp.zeros(1)
    found = lax.while_loop(lambda state: (abs(state[1]) > 0.1).any(), step, start)
    return *found, lax.cond(a[0, 1, 0] > 0, lambda: a[0], lambda: 1 / a[1])


def integers(a):
    """Unsigned and least numbers have no negative."""
    unsigned, signed = abs(2 * a).astype("uint32"), jnp.where(a > 1, -(2**31), a.astype("int32"))
    return [lax.argmin(x, 1, jnp.int32) for x in (unsigned, signed)]


def linear_solve(a):
    diagonal, inverse = a[0], 1 / a[0]
    return [lax.custom_linear_solve(lambda x: diagonal * x, a[2], lambda _, b: inverse * b)]


def fused(kernel):
    with backend.tracing_for(backend.BACKENDS["default"]):
        return entry_by_entry(kernel, (jax.ShapeDtypeStruct((3, 4), "float64"),))


@pytest.mark.parametrize(
    "kernel", [moves, searches, known_loop, iteration_and_branch, integers, linear_solve]
)
def test_the_same_results(rng, kernel):
    a = rng.standard_normal((20, 3, 4))
    with backend.tracing_for(backend.BACKENDS["default"]):
        found = jax.jit(jax.vmap(fused(kernel)))(a)
    for x, y in zip(found, jax.jit(jax.vmap(kernel))(a[..., None]), strict=True):
        np.testing.assert_allclose(x, y[..., 0], rtol=1e-14, strict=True)


def test_it_declines_what_needs_whole_arrays():
    assert fused(lambda a: [jnp.sort(a, 0)]) is None
    assert fused(lambda a: [lax.dynamic_index_in_dim(a, a[0, 0, 0].astype(int))]) is None


@pytest.mark.parametrize(
    "function",
    [
        lambda a: lax.rem(lax.iota("int32", 3) + 5, lax.iota("int32", 3))[:, None],
        lambda a: lax.bitcast_convert_type(a, "uint32"),
        lambda a: lax.bitcast_convert_type(a.astype("float32")[:, :2, 0], "float64"),
        lambda a: a.astype("bfloat16"),
        lambda a: lax.exp(a, accuracy=lax.AccuracyMode.HIGHEST),
        lambda a: jax.vmap(lambda x: lax.while_loop(lambda y: y > 1, jnp.sqrt, x))(a.ravel()),
    ],
)
def test_it_declines_a_form_that_it_is_not_tested_on(function):
    assert fused(lambda a: [function(a)]) is None


def test_only_the_operations_that_are_needed_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(thresholds, "ENTRYWISE_OPERATIONS", 4)
    assert fused(lambda a: [jnp.sqrt(a)[0], jnp.sqrt(a[0])]) is not None
    assert fused(lambda a: [jnp.sqrt(a)[:2]]) is None
