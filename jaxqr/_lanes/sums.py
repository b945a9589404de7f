"""Reductions over the first axis in lane layout. Short ones are written out, and vectorise."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.indexing import index, take
from jaxqr._lanes.thresholds import written_out


def entries(x: Array, axis: int = 0) -> list[Array]:
    return [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]


def add_up(terms: Sequence[Array]) -> Array:
    """Short runs in turn, which suits a fused multiply-add, and those in pairs, for accuracy."""
    if len(terms) <= thresholds.WRITTEN_OUT_ALONE:
        return functools.reduce(lax.add, terms)
    return add_up(terms[: len(terms) // 2]) + add_up(terms[len(terms) // 2 :])


@functools.partial(jax.jit, static_argnames="core")
def total(x: Array, core: int = 1) -> Array:
    """The sum of a vector, or with ``core=2`` of each column of a matrix."""
    if written_out(len(x), x.shape[core:]):
        return add_up(entries(x))
    return x.sum(0, dtype=x.dtype)


@functools.partial(jax.jit, static_argnames="core")
def largest(x: Array, core: int = 1) -> Array:
    """The maximum of a non-negative vector, or with ``core=2`` of each column of a matrix.

    Floats are compared by their bits. That is faster, and unlike a vectorised maximum it never
    drops a NaN. The result has no derivative.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.itemsize}")
        return lax.bitcast_convert_type(largest(bits & jnp.iinfo(bits.dtype).max, core), x.dtype)
    if written_out(len(x), x.shape[core:]):
        return functools.reduce(lax.max, entries(x))
    return x.max(0, initial=x.dtype.type(0))


@functools.partial(jax.jit, static_argnames="core")
def least(x: Array, core: int = 1) -> Array:
    """The minimum of a vector, or with ``core=2`` of each column of a matrix."""
    return (
        functools.reduce(lax.min, entries(x)) if written_out(len(x), x.shape[core:]) else x.min(0)
    )


def pick(a: Array, j: Array) -> Array:
    """Entry or row ``j``, where each lane has its own."""
    if j.ndim == 0:
        return take(a, j)
    return total(jnp.where(index(a) == j, a, 0), core=a.ndim - j.ndim)
