"""How a kernel, written in lane layout, takes many members of a batch at once.

The operands have ``ndim`` leading batch axes, of size 1 where they are shared.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import index
from jaxqr._target.fusion import in_memory_order, never

Arrays = Sequence[Array]
Shapes = tuple[jax.ShapeDtypeStruct, ...]
Kernel = Callable[..., Arrays]
Result = TypeVar("Result")


def broadcast_sizes(shapes: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """On each axis, the first size that is not 1. A size may be symbolic."""
    ndim = max(map(len, shapes))
    axes = zip(*((1,) * (ndim - len(shape)) + shape for shape in shapes), strict=True)
    return tuple(next((size for size in sizes if size != 1), 1) for sizes in axes)


def batch_shape(operands: Sequence[Any], ndim: int) -> tuple[Any, ...]:
    return broadcast_sizes([x.shape[:ndim] for x in operands])


def core_shapes(operands: Sequence[Any], ndim: int) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape[ndim:], x.dtype) for x in operands)


def in_lanes(kernel: Kernel, operands: Arrays, ndim: int) -> list[Array]:
    """With the batch axes last, for many small matrices. Shared operands are copied."""
    batch = batch_shape(operands, ndim)
    front, back = range(ndim), range(-ndim, 0)
    operands = [jnp.broadcast_to(x, batch + x.shape[ndim:]) for x in operands]
    results = kernel(*in_memory_order([jnp.moveaxis(x, front, back) for x in operands]))
    return [jnp.moveaxis(y, back, front) for y in in_memory_order(list(results))]


def over_batch(function: Callable[..., Result], operands: Sequence[Any], ndim: int) -> Result:
    """`jax.vmap` over each batch axis. A shared operand is not mapped, so it is factored once."""
    if ndim == 0:
        return function(*operands)
    (size,) = batch_shape(jax.tree.leaves(operands), 1)
    axes = [0 if x is not None and x.shape[0] == size else None for x in operands]
    pairs = zip(operands, axes, strict=True)
    operands = [x if x is None or axis == 0 else x.squeeze(0) for x, axis in pairs]
    return jax.vmap(lambda *xs: over_batch(function, xs, ndim - 1), axes)(*operands)


def mapped(kernel: Kernel, operands: Arrays, ndim: int) -> list[Array]:
    """With the batch axes first. A lone member is not mapped, which would run all its branches."""
    if any(size != 1 for size in batch_shape(operands, ndim)):
        return list(over_batch(kernel, operands, ndim))
    results = kernel(*(x.reshape(x.shape[ndim:]) for x in operands))
    return [y.reshape((1,) * ndim + y.shape) for y in results]


def _twice(x: Array) -> Array:
    """Two copies, which XLA takes for different ones. Else it would go back to scalars."""
    both = jnp.broadcast_to(x, (2, *x.shape))
    return jnp.where(never(both) & (index(both) == 1), 0, both) if x.dtype.kind == "f" else both


def in_vectors(kernel: Kernel, operands: Arrays, ndim: int) -> list[Array]:
    """As `mapped`, but a lone member gets a copy for a neighbour: XLA fuses scalars badly."""
    if any(size != 1 for size in batch_shape(operands, ndim)):
        return mapped(kernel, operands, ndim)
    results = jax.vmap(kernel)(*(_twice(x.reshape(x.shape[ndim:])) for x in operands))
    return [y[0].reshape((1,) * ndim + y.shape[1:]) for y in results]
