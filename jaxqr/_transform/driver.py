"""The batch driver: runs a kernel written in lane layout over leading batch axes."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.indexing import put, window
from jaxqr._lanes.thresholds import is_small

Kernel = Callable[..., Sequence[Array]]


def batch_shape(operands: Sequence[Array | jax.core.ShapedArray], ndim: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(x.shape[:ndim] for x in operands))


def _in_memory_order(arrays: list[Array]) -> list[Array]:
    """The same arrays, really stored with their last axis innermost.

    XLA prefers to leave transposed data where it is and read it with a stride, which does not
    vectorise. It cannot do that to the state of a loop, even of one that never runs.
    """
    never = lax.optimization_barrier(jnp.bool(False))
    return lax.while_loop(
        lambda s: s[0], lambda s: (~s[0], [x + x for x in s[1]]), (never, arrays)
    )[1]


def all_at_once(kernel: Kernel, operands: Sequence[Array], ndim: int) -> list[Array]:
    """Turn every batch axis into a lane axis. This suits an accelerator."""
    batch = batch_shape(operands, ndim)
    front, back = range(ndim), range(-ndim, 0)
    operands = [jnp.broadcast_to(x, batch + x.shape[ndim:]) for x in operands]
    operands = [jnp.moveaxis(x, front, back) for x in operands]
    results = (
        _in_memory_order(list(kernel(*_in_memory_order(operands)))) if ndim else kernel(*operands)
    )
    return [jnp.moveaxis(y, back, front) for y in results]


def _lanes_per_tile(count: int, shapes: Sequence[tuple[int, ...]]) -> int:
    """How many problems the CPU takes together; 1 means one at a time, with no lane axis."""
    matrices = [shape for shape in shapes if len(shape) == 2]
    entries = max(1, *(math.prod(shape) for shape in shapes))
    enough = thresholds.MIN_BATCH if entries <= thresholds.TINY_ENTRIES else thresholds.MIN_LANES
    if count < enough or not all(is_small(*shape) for shape in matrices):
        return 1
    fit = thresholds.TILE_ENTRIES // entries
    lanes = min(max(fit - fit % thresholds.MIN_LANES, thresholds.MIN_LANES), thresholds.MAX_LANES)
    return min(lanes, count)


def in_tiles(
    kernel: Kernel, operands: Sequence[Array], ndim: int, results: Sequence[jax.ShapeDtypeStruct]
) -> list[Array]:
    """Loop over tiles that stay in the CPU's cache. ``results`` describes one problem's."""
    batch = batch_shape(operands, ndim)
    count = math.prod(batch)
    lanes = _lanes_per_tile(count, [x.shape[ndim:] for x in operands])

    def flatten(x: Array) -> Array:
        core = x.shape[ndim:]
        if math.prod(x.shape[:ndim]) == 1:  # shared by all problems: do not copy it for each
            return x.reshape(1, *core)
        return jnp.broadcast_to(x, batch + core).reshape(count, *core)

    def run(tile: Sequence[Array]) -> list[Array]:
        if lanes == 1:
            return [y[None] for y in kernel(*(x[0] for x in tile))]
        return all_at_once(kernel, tile, 1)

    def step(i: Array, done: list[Array]) -> list[Array]:
        start = jnp.minimum(i * lanes, count - lanes)  # the last tile overlaps its neighbour
        tile = [x if len(x) == 1 else window(x, start, lanes) for x in flat]
        return [put(y, part, start) for y, part in zip(done, run(tile), strict=True)]

    flat = [flatten(x) for x in operands]
    done = [jnp.zeros((count, *y.shape), y.dtype) for y in results]
    if count == lanes:
        done = run(flat)
    elif count > 0:
        done = lax.fori_loop(0, -(-count // lanes), step, done)
    return [y.reshape(batch + y.shape[1:]) for y in done]
