"""Matrices in lane layout.

A kernel sees a matrix as an array ``(m, n, *lanes)``, a vector as ``(m, *lanes)`` and a scalar as
``lanes``. Each position in ``lanes`` is an independent problem; a single problem has no such axes.
Indexing and broadcasting therefore read as they would for one matrix, while the innermost loop of
every operation runs across problems and vectorises.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._target import policy, thresholds
from jaxqr._target.fusion import stored

Index = int | Array
State = TypeVar("State")


def index(a: Array | jax.ShapeDtypeStruct, axis: int = 0) -> Array:
    """The positions along ``axis``, shaped to broadcast against ``a``.

    For a small array they are NumPy's, so that fixed masks are worked out while tracing.
    """
    shape = [size if i == axis else 1 for i, size in enumerate(a.shape)]
    if a.size <= thresholds.SMALL_ENTRIES:
        return cast(Array, np.arange(shape[axis], dtype=np.int32).reshape(shape))
    return lax.broadcasted_iota(jnp.int32, shape, axis)


def steps(count: int) -> Array:
    """The indices for a ``scan`` of ``count`` steps."""
    return jnp.arange(count, dtype=jnp.int32)


def scan(step: Callable[[State, Any], tuple[State, Any]], state: State, count: int) -> Any:
    """`lax.scan` over the indices below ``count``. A single step gets its index as a constant."""
    if count == 1:
        state, output = step(state, 0)
        return state, jax.tree.map(lambda y: y[None], output)

    def counted(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        state, output = step(*carry)
        return (state, carry[1] + 1), output

    unroll = policy.steps_at_once(count)
    (state, _), outputs = lax.scan(counted, (state, jnp.int32(0)), length=count, unroll=unroll)
    return state, outputs


def ranges(length: int, count: int, width: int = 1) -> list[tuple[int, int]]:
    """``range(length)`` cut into about ``count`` parts, at multiples of ``width``."""
    edges = {-(-length // width) * i // count * width for i in range(count)}
    return list(itertools.pairwise(sorted(edges | {length})))


def joined(parts: list[State]) -> State:
    """The outputs of several `scan`s, as if they were one."""
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)


def take(a: Array, j: Index, axis: int = 0) -> Array:
    """Entry, row or column ``j``, the same in every lane."""
    return lax.dynamic_index_in_dim(a, j, axis, keepdims=False, allow_negative_indices=False)


def window(a: Array, start: Index, size: int, axis: int = 0) -> Array:
    """``size`` consecutive entries, rows or columns."""
    return lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False)


def excerpt(a: Array, start: Index, size: int, axis: int = 0) -> Array:
    """A copy of a `window`, so that a loop can go on to change ``a`` in place."""
    return stored(window(a, start, size, axis))


def put(a: Array, part: Array, start: Index, axis: int = 0) -> Array:
    """``a`` with the window at ``start`` replaced by ``part``."""
    return lax.dynamic_update_slice_in_dim(a, part, start, axis, allow_negative_indices=False)


def pad(a: Array, before: int, after: int, axis: int = 0) -> Array:
    """``a`` with zero entries, rows or columns added; a negative count removes some."""
    if before == after == 0:
        return a
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(a.ndim)]
    return lax.pad(a, jnp.zeros((), a.dtype), widths)


def between_zeros(a: Array, before: int, after: int) -> Array:
    """``a`` with zero entries or rows added, for code that JAX may transpose outside a kernel.

    It cannot transpose a `pad` in float64 once the caller's `jax.enable_x64` block has ended.
    """
    above, below = (jnp.zeros((count, *a.shape[1:]), a.dtype) for count in (before, after))
    return jnp.concatenate([above] * bool(before) + [a] + [below] * bool(after))


def transpose(a: Array) -> Array:
    return a.swapaxes(0, 1)


def adjoint(a: Array) -> Array:
    return transpose(a).conj()


def hermitian_part(a: Array) -> Array:
    return a / 2 + adjoint(a) / 2


def beside(*matrices: Array) -> Array:
    """[A B …], joined column by column: a kernel that transposes it gets that in the same pass."""
    return transpose(jnp.concatenate([transpose(a) for a in matrices]))


def triu(a: Array, k: int = 0) -> Array:
    return jnp.where(index(a, 1) - index(a, 0) >= k, a, 0)


def tril(a: Array, k: int = 0) -> Array:
    return jnp.where(index(a, 1) - index(a, 0) <= k, a, 0)


def subdiagonal(a: Array) -> Array:
    """A mask of the entries just below the diagonal."""
    return index(a, 0) == index(a, 1) + 1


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
    blank = jax.ShapeDtypeStruct((m, n, *like.shape[2:]), like.dtype)
    return jnp.broadcast_to((index(blank, 0) == index(blank, 1)).astype(like.dtype), blank.shape)
