"""How a kernel, written in lane layout, takes many members of a batch at once.

The operands have ``ndim`` leading batch axes, of size 1 where they are shared.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._target.fusion import in_memory_order

Arrays = Sequence[Array]
Kernel = Callable[..., Arrays]


def broadcast_sizes(shapes: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    """On each axis, the first size that is not 1. A size may be symbolic."""
    ndim = max(map(len, shapes))
    axes = zip(*((1,) * (ndim - len(shape)) + shape for shape in shapes), strict=True)
    return tuple(next((size for size in sizes if size != 1), 1) for sizes in axes)


def batch_shape(operands: Sequence[Any], ndim: int) -> tuple[Any, ...]:
    return broadcast_sizes([x.shape[:ndim] for x in operands])


def in_lanes(kernel: Kernel, operands: Arrays, ndim: int, cpu: bool) -> list[Array]:
    """With the batch axes last, for many small matrices. Shared operands are copied."""
    batch = batch_shape(operands, ndim)
    front, back = range(ndim), range(-ndim, 0)
    laid_out = in_memory_order if cpu else list
    operands = [jnp.broadcast_to(x, batch + x.shape[ndim:]) for x in operands]
    results = kernel(*laid_out([jnp.moveaxis(x, front, back) for x in operands]))
    return [jnp.moveaxis(y, back, front) for y in laid_out(list(results))]


def mapped(kernel: Kernel, operands: Arrays, ndim: int) -> list[Array]:
    """With the batch axes first, as batched products want them. Shared operands stay shared."""
    if ndim == 0:
        return list(kernel(*operands))
    (size,) = batch_shape(operands, 1)
    if size == 1:
        return [y[None] for y in mapped(kernel, [x[0] for x in operands], ndim - 1)]
    axes = [0 if x.shape[0] == size else None for x in operands]
    operands = [x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True)]
    return jax.vmap(lambda *xs: mapped(kernel, xs, ndim - 1), axes)(*operands)
