"""Reductions over the first axis in lane layout.

On the CPU, XLA's own reductions neither vectorise across lanes nor fuse with what follows. So there
short ones are written out term by term, and long ones are first folded onto short ones.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import Index, index, take
from jaxqr._target import backend, thresholds
from jaxqr._target.floats import in_format, is_pair, reinterpret, unsigned_bits
from jaxqr._target.fusion import stored, stored_unless_tiny
from jaxqr._target.policy import written_out

Combine = Callable[[Array, Array], Array]

_NATIVE: dict[Combine, Callable[..., Array]] = {
    lax.add: lambda x, axis: x.sum(axis, dtype=x.dtype),
    lax.mul: jnp.prod,
    lax.max: jnp.max,
    lax.min: jnp.min,
}


def combined(terms: Sequence[Array], combine: Combine = lax.add) -> Array:
    """Add up the terms, or ``combine`` them in another way.

    Short runs are taken in turn, which suits a fused multiply-add. Their results are taken in
    pairs, which keeps the rounding error small.
    """
    if len(terms) <= thresholds.WRITTEN_OUT_ALONE:
        return functools.reduce(combine, terms)
    half = len(terms) // 2
    return combine(combined(terms[:half], combine), combined(terms[half:], combine))


def reduce(
    x: Array,
    axis: int,
    lanes: tuple[int, ...],
    combine: Combine = lax.add,
    term: Callable[..., Array] = lambda x: x,
    others: Sequence[Array] = (),
) -> Array:
    """Combine ``term(x, *others)`` along ``axis``, which only a sum may find empty.

    ``term`` is applied piece by piece, since XLA keeps in memory what many slices read. Folding
    also keeps a long sum accurate: added in turn, many equal terms lose hundreds of eps, enough to
    hide that columns are dependent.
    """
    count, operands = x.shape[axis], (x, *others)
    is_plain = count == 0 or (not lanes and thresholds.summed_plainly(count, x.size))
    is_plain &= combine is lax.add
    if backend.target.get() is None and not is_plain:
        return backend.deferred(lambda: reduce(x, axis, lanes, combine, term, others), "cpu")
    if is_plain or not backend.is_cpu():
        return _NATIVE[combine](term(*operands), axis)
    if count <= thresholds.WRITTEN_OUT_ALONE:
        return lax.squeeze(combined(lax.split(term(*operands), [1] * count, axis), combine), [axis])

    size = 1 if written_out(count, lanes) else thresholds.fold_size(count, lanes)
    whole, rest = divmod(count, size)
    split = (lax.split(y, [size] * whole + [rest], axis) for y in operands)
    *pieces, last = zip(*split, strict=True)
    x = combined([term(*piece) for piece in pieces], combine)
    if size == 1:
        return lax.squeeze(x, [axis])
    x = reduce(stored(x), axis, lanes, combine)
    return combine(x, reduce(last[0], axis, lanes, combine, term, last[1:])) if rest else x


def sum_of_products(x: Array, y: Array, axis: int, lanes: tuple[int, ...]) -> Array:
    """The sum of x·y along ``axis``, for two arrays that broadcast against each other."""
    dtype = jnp.result_type(x, y)
    x, y = jnp.broadcast_arrays(x.astype(dtype), y.astype(dtype))
    return stored_unless_tiny(reduce(x, axis, lanes, term=lax.mul, others=[y]))


@backend.inlined("core")
def total(x: Array, core: int = 1) -> Array:
    """The sum of a vector, or with ``core=2`` of each column of a matrix."""
    return reduce(x, 0, x.shape[core:])


def _largest(x: Array, axis: int, lanes: tuple[int, ...]) -> Array:
    if is_pair(x.dtype):
        return jnp.where(jnp.isnan(x).any(axis), jnp.nan, abs(x).max(axis, initial=0))
    floating, count = jnp.issubdtype(x.dtype, jnp.floating), x.shape[axis]

    def bits(x: Array) -> Array:
        return unsigned_bits(x) if floating else x

    close_in_memory = axis == 1 or x.size <= thresholds.FOLD * count
    folds = lanes or (x.ndim == 2 and axis == 0 and thresholds.folds_maxima(*x.shape))
    if backend.is_cpu() and folds and count:
        top = reduce(x, axis, lanes, lax.max, bits)
    elif backend.is_cpu() and close_in_memory and count > thresholds.SUMMED_IN_TURN:
        # XLA would split this into a tree of loops, but it leaves a reduction of two arrays whole.
        pair, zero = [bits(x)] * 2, [jnp.zeros((), bits(x).dtype)] * 2
        top = lax.max(*lax.reduce(pair, zero, lambda u, v: list(map(lax.max, u, v)), [axis]))
    else:
        top = bits(x).max(axis, initial=False)
    return reinterpret(top) if floating else top


@backend.inlined("core", "axis")
def largest(x: Array, core: int = 1, axis: int = 0) -> Array:
    """The maximum of a non-negative vector, or with ``core=2`` of a matrix along ``axis``.

    Floats lose their sign and are compared by their bits. That is faster, and unlike a vectorised
    maximum it never drops a NaN. The result has no derivative.
    """
    x = lax.stop_gradient(x)
    return in_format(x.dtype, lambda: _largest(x, axis, x.shape[core:]), "cpu")


@backend.inlined("core")
def least(x: Array, core: int = 1) -> Array:
    """The minimum of a vector, or with ``core=2`` of each column of a matrix."""
    lanes = x.shape[core:]
    return reduce(x, 0, lanes, lax.min) if lanes else x.min(0)


def every(mask: Array) -> Array:
    """Whether all the entries of a vector are true."""
    return ~some(~mask)


def some(mask: Array, core: int = 1) -> Array:
    """Whether any entry of a vector is true, or with ``core=2`` of each column of a matrix."""
    return largest(mask, core)


def masked(x: Array, mask: Array) -> Array:
    return lax.select(mask, x, lax.full_like(x, 0))


def pick(a: Array, j: Index) -> Array:
    """Entry or row ``j``, where each lane may have its own.

    Unlike `take` it makes a copy, so that a loop can go on to change ``a`` in place.
    """
    if isinstance(j, int):
        return a[j]
    if j.ndim == 0:
        return stored_unless_tiny(take(a, j))
    chosen = jnp.broadcast_to(index(a) == j, a.shape)
    combine = lax.max if a.dtype == bool else lax.add
    return stored(reduce(a, 0, j.shape, combine, masked, [chosen]))


def argmax(x: Array) -> Array:
    """Where a vector is largest: the first such place."""
    if x.ndim == 1 or not written_out(len(x), x.shape[1:]):
        return lax.argmax(x, 0, jnp.int32)
    top, best = x[0], jnp.zeros(x.shape[1:], jnp.int32)
    for i in range(1, len(x)):
        top, best = lax.max(top, x[i]), lax.select(x[i] > top, lax.full_like(best, i), best)
    return stored(best)


def running_least(x: Array) -> Array:
    """The minimum of each leading part of a vector."""
    if x.ndim == 1:
        return lax.cummin(x)
    return stored(least(jnp.where(index(x)[:, None] <= index(x), x[:, None], jnp.inf), core=2))
