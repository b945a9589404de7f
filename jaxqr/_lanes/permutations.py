"""Sorting and permuting, where each lane has its own order.

Sorts and gathers do not vectorise across lanes, so short vectors are sorted by counting
comparisons, and permuted by masks.
"""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import Index, index, put, take
from jaxqr._lanes.sums import masked, pick, reduce, total
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored, stored_unless_tiny


def _along(order: Array, a: Array, axis: int) -> Array:
    """A vector, shaped to run along ``axis`` of the vector or matrix ``a``."""
    return order if order.ndim == a.ndim else jnp.expand_dims(order, 1 - axis)


def _moved(a: Array, source: Array, target: Array, axis: int) -> Array:
    """Entry i of the result is the entry j of ``a`` for which ``source[j] == target[i]``."""
    if a.dtype == bool:
        return _moved(a.astype(jnp.int32), source, target, axis) != 0
    lanes = max(source.shape[1:], target.shape[1:])
    source, target = _along(source, a, axis), _along(target, a, axis)
    match = jnp.expand_dims(source, axis + 1) == jnp.expand_dims(target, axis)
    a, match = jnp.broadcast_arrays(jnp.expand_dims(a, axis + 1), match)
    if not lanes:
        return masked(a, match).sum(axis, dtype=a.dtype)
    return stored(reduce(a, axis, lanes, term=masked, others=[match]))


def _is_short(order: Array) -> bool:
    return len(order) <= thresholds.PERMUTED_BY_MASKS


def _by_masks(a: Array, order: Array) -> bool:
    """Whether to permute ``a`` by masks and not by a gather.

    Without lanes XLA keeps a masked copy of ``a`` for each place, so it must not be large.
    """
    return _is_short(order) and (order.ndim > 1 or a.size <= thresholds.SMALL_ENTRIES)


def permute(a: Array, order: Array, axis: int = 0) -> Array:
    """``a[order]``, or with ``axis=1``, ``a[:, order]``."""
    if _by_masks(a, order) and a.shape[axis] == len(order):
        return _moved(a, index(order), order, axis)
    if order.ndim == 1:
        return a.at[(slice(None),) * axis + (order,)].get(mode="promise_in_bounds")
    return jnp.take_along_axis(a, _along(order, a, axis), axis, mode="promise_in_bounds")


def unpermute(a: Array, order: Array, axis: int = 0) -> Array:
    """The inverse of `permute`: entry i goes to ``order[i]``."""
    if _by_masks(a, order):
        return _moved(a, order, index(order), axis)
    return permute(a, _argsort(order), axis)


def _argsort(x: Array) -> Array:
    return jnp.argsort(x, axis=0).astype(jnp.int32)


def places(x: Array) -> Array:
    """Where each entry of a vector goes in a stable ascending sort. `unpermute` takes it there."""
    if not _is_short(x):
        return _argsort(_argsort(x))
    i = index(x)
    before = jnp.where(i[:, None] < i, x[:, None] <= x, x[:, None] < x)
    return stored_unless_tiny(total(before.astype(jnp.int32), core=2))


def overwrite(a: Array, p: Index, row: Array) -> Array:
    """``a`` with entry or row p replaced, where each lane may have its own p."""
    if jnp.ndim(p) == 0 and a.ndim == 2 and a.size > thresholds.LARGE_SIDE**2:  # in place
        return put(a, stored(row)[None], p)
    return jnp.where(index(a) == p, row, a)


def swap(a: Array, j: Index, p: Array) -> Array:
    return overwrite(overwrite(a, p, pick(a, j) if jnp.ndim(j) else take(a, j)), j, pick(a, p))
