"""Matrices in lane layout.

A kernel sees a matrix as an array ``(m, n, *lanes)``, a vector as ``(m, *lanes)`` and a scalar as
``lanes``. Each position in ``lanes`` is an independent problem; a single problem has no such axes.
Indexing and broadcasting therefore read as they would for one matrix, while the innermost loop of
every operation runs across problems and vectorises.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core import thresholds

Index = int | Array
Tree = TypeVar("Tree")

_BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 12)


def index(a: Array, axis: int = 0) -> Array:
    """The positions along ``axis``, shaped to broadcast against ``a``."""
    shape = [size if i == axis else 1 for i, size in enumerate(a.shape)]
    return lax.broadcasted_iota(jnp.int32, shape, axis)


def steps(count: int) -> Array:
    """The indices for a ``scan`` of ``count`` steps."""
    return jnp.arange(count, dtype=jnp.int32)


def take(a: Array, j: Index, axis: int = 0) -> Array:
    """Entry, row or column ``j``, the same in every lane."""
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)


def pick(a: Array, j: Array) -> Array:
    """Entry or row ``j``, where each lane has its own."""
    if j.ndim == 0:
        return take(a, j)
    return total(jnp.where(index(a) == j, a, 0), core=a.ndim - j.ndim)


def argsort(x: Array) -> Array:
    """The stable ascending order of a vector; of a permutation, that is its inverse."""
    return jnp.argsort(x, axis=0).astype(jnp.int32)


def permute_columns(a: Array, order: Array) -> Array:
    """``a[:, order]``, where each lane has its own order."""
    if order.ndim == 1:
        return a.at[:, order].get(mode="promise_in_bounds")
    return jnp.take_along_axis(a, order[None], axis=1, mode="promise_in_bounds")


def permute_rows(a: Array, order: Array) -> Array:
    return transpose(permute_columns(transpose(a), order))


def window(a: Array, start: Index, size: int, axis: int = 0) -> Array:
    """``size`` consecutive entries, rows or columns."""
    return lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False)


def put(a: Array, part: Array, start: Index, axis: int = 0) -> Array:
    """``a`` with the window at ``start`` replaced by ``part``."""
    return lax.dynamic_update_slice_in_dim(a, part, start, axis, allow_negative_indices=False)


def pad(a: Array, before: int, after: int, axis: int = 0) -> Array:
    """``a`` with zero entries, rows or columns added; a negative count removes some."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(a.ndim)]
    return lax.pad(a, jnp.zeros((), a.dtype), widths)


def transpose(a: Array) -> Array:
    return a.swapaxes(0, 1)


def adjoint(a: Array) -> Array:
    return transpose(a).conj()


def triu(a: Array, k: int = 0) -> Array:
    return jnp.where(index(a, 1) - index(a, 0) >= k, a, 0)


def tril(a: Array, k: int = 0) -> Array:
    return jnp.where(index(a, 1) - index(a, 0) <= k, a, 0)


def diagonal(a: Array, k: int = 0) -> Array:
    """The ``k``-th diagonal, as a strided slice: a gather would not vectorise."""
    m, n = a.shape[:2]
    count = min(m + min(k, 0), n - max(k, 0))
    flat = a.reshape(m * n, *a.shape[2:])
    if count <= 0:
        return flat[:0]
    first = k if k >= 0 else -k * n
    return lax.slice_in_dim(flat, first, first + (count - 1) * (n + 1) + 1, n + 1)


def with_diagonal(a: Array, values: Array | float) -> Array:
    """``a`` with the diagonal entry of row i set to ``values[i]``, or to one number."""
    values = values[:, None] if isinstance(values, Array) else values
    return jnp.where(index(a, 0) == index(a, 1), values, a)


def zeros(m: int, n: int, like: Array) -> Array:
    """An m by n zero matrix with the dtype and lanes of the matrix ``like``."""
    return jnp.zeros((m, n, *like.shape[2:]), like.dtype)


def eye(m: int, n: int, like: Array) -> Array:
    """An m by n identity with the dtype and lanes of the matrix ``like``."""
    return with_diagonal(zeros(m, n, like), 1)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two results lane by lane."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def repair(needed: Array, compute: Callable[[], Tree], current: Tree) -> Tree:
    """``compute()`` in the lanes that need it, else ``current``. It runs only if one does."""
    return lax.cond(needed.any(), lambda: select(needed, compute(), current), lambda: current)


def branch(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """One of two computations in each lane. Neither runs unless some lane takes it."""
    if condition.ndim == 0:
        return lax.cond(condition, if_true, if_false)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_true))
    return repair(~condition, if_false, repair(condition, if_true, blank))


def nan_unless(ok: Array, results: Tree) -> Tree:
    """Mark the lanes that failed."""
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), results)


def stored(x: Array) -> Array:
    """``x``, computed once and kept in memory.

    Left alone, XLA copies a cheap expression into each loop that reads it, so a vector is
    recomputed for every column it is applied to, and the loop no longer vectorises. The copies may
    also round differently. Before JAX 0.12 the CPU compiler fuses through a barrier, but it never
    copies a division.
    """
    if _BARRIER_STOPS_FUSION or not jnp.issubdtype(x.dtype, jnp.inexact):
        return lax.optimization_barrier(x)
    if jnp.iscomplexobj(x):
        return lax.complex(stored(x.real), stored(x.imag))
    return x / lax.optimization_barrier(jnp.ones(x.shape, x.dtype))


def is_small(m: int, n: int) -> bool:
    """Whether matrices of this shape run one per lane."""
    return max(m, n) <= thresholds.SMALL_SIDE and m * n <= thresholds.SMALL_ENTRIES


def is_tall(m: int, n: int) -> bool:
    """Whether the long sums over the rows of this shape call for methods of their own."""
    return m >= max(thresholds.TALL_ROWS, thresholds.TALL_RATIO * n)


def written_out(terms: int, lanes: tuple[int, ...]) -> bool:
    """Whether a sum of this many terms is faster as explicit additions."""
    return 0 < terms <= (thresholds.WRITTEN_OUT_IN_LANES if lanes else thresholds.WRITTEN_OUT_ALONE)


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
