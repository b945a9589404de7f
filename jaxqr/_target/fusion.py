"""Where the CPU keeps values, and in what order. For other backends these hints do nothing.

They steer XLA, and in exact arithmetic are the identity. But a kernel may rely on `stored` for
two uses of a value to be rounded alike.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxqr._target import backend, policy, thresholds
from jaxqr._target.primitives import lowering


def never(x: Array) -> Array:
    """False for each real number in ``x``, by a test that XLA cannot work out in advance."""
    return lax.lt(x, x) if jnp.issubdtype(x.dtype, jnp.floating) else lax.eq(x, x + 1)


def _over_one(x: Array) -> Array:
    """``x`` divided by a 1 that XLA does not recognise, and LLVM does."""
    one = lax.full_like(x, 1)
    return lax.div(x, lax.select(never(x), lax.neg(one), one))


def _barrier(x: Array) -> Array:
    """Before JAX 0.12 the CPU compiler fuses through a barrier, but it never copies a division."""
    if not backend.is_cpu():
        return x
    if thresholds.NEW_CPU_COMPILER or x.dtype == bool:
        return lax.optimization_barrier(x)
    return lax.complex(*map(_over_one, (x.real, x.imag))) if jnp.iscomplexobj(x) else _over_one(x)


# To JAX's transformations it has to look like the identity that it is.
_stored_p = Primitive("jaxqr_stored")
_stored_p.def_impl(lambda x: x)
_stored_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored_p, lambda cotangent, _: [stored(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_stored_p)
backend.register(_stored_p, lowering(_barrier))


def stored(x: Array) -> Array:
    """``x``, computed once and kept in memory.

    Left alone, XLA copies a cheap expression into each loop that reads it, so a vector is
    recomputed for every column it is applied to, and the loop no longer vectorises. The copies may
    also round differently.
    """
    if backend.target.get() is None or (backend.is_cpu() and not thresholds.NEW_CPU_COMPILER):
        return _stored_p.bind(x)
    return _barrier(x)


def stored_unless_tiny(x: Array) -> Array:
    """For a value whose copies could differ without harm. Each stored one costs compile time."""
    return x if x.size < thresholds.WORTH_STORING else stored(x)


def unfolded(constant: Array) -> Array:
    """Hide a large constant, or the CPU compiler takes seconds to work out what depends on it."""
    hide = lax.optimization_barrier
    return backend.deferred(lambda: hide(constant) if backend.is_cpu() else constant, "cpu")


def after(earlier: Array, x: Array) -> Array:
    """``x``, which if it is large has to wait for ``earlier``.

    XLA starts all that it can at once, and then has to keep all of it in memory.
    """
    if x.ndim > 2 or earlier.size == 0 or policy.is_cheap_to_copy(x.size):
        return x
    return jnp.where(never(lax.stop_gradient(earlier).ravel()[0].real), 0, x)


@jax.custom_jvp
def in_memory_order(arrays: list[Array]) -> list[Array]:
    """The same arrays, really stored with their last axis innermost.

    XLA prefers to leave transposed data where it is and read it with a stride, which does not
    vectorise. It cannot do that to the state of a loop, even of one that never runs.
    """
    if not backend.is_cpu():
        return arrays
    return lax.while_loop(
        lambda state: state[0],
        lambda state: jax.tree.map(lax.optimization_barrier, state),
        (lax.optimization_barrier(jnp.bool(False)), arrays),
    )[1]


in_memory_order.defjvp(lambda primals, tangents: (in_memory_order(*primals), tangents[0]))


def laid_out(x: Array) -> Array:
    """``x``, stored with its last axis innermost, in one pass where `in_memory_order` takes two.

    It is stored in another shape, which leaves XLA no choice of order: in short lines if they
    divide its rows, and otherwise flat. Lines are better, since with AVX-512 a flat loop takes over
    twice as long to transpose a tile. Do not pass a sharded array: XLA would gather it on each
    device to reshape it.
    """
    if not backend.is_cpu():
        return x
    line = thresholds.MIN_LANES // 2  # so that a row of any full tile is cut into several
    reshaped = x.reshape(x.size // line, line) if x.shape[-1] % (2 * line) == 0 else x.ravel()
    # Without the barrier XLA would go on computing in those lines, which do not vectorise.
    return lax.optimization_barrier(stored(reshaped).reshape(x.shape))
