"""The batch driver: runs kernels written in lane layout over leading batch axes.

Every fallback of the library happens here. A fast kernel takes the whole batch and says where it
can be trusted. The general kernel then serves the other members, at a cost that follows their
number, so the loop over tiles holds no code that seldom runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import repair
from jaxqr._lanes.fusion import in_memory_order
from jaxqr._lanes.indexing import put, steps, take, window
from jaxqr._lanes.thresholds import Tiling

Arrays = Sequence[Array]
Shapes = tuple[jax.ShapeDtypeStruct, ...]
Kernel = Callable[..., Arrays]


class Kernels(Protocol):
    @property
    def tiling(self) -> Tiling:
        """How they take a batch on the CPU."""

    def fast(self, *operands: Array) -> Arrays:
        """The results; and after them, unless they hold in every lane, the lanes where they do."""

    def general(self, *operands: Array) -> Arrays:
        """The results, for any input."""


def batch_shape(operands: Sequence[Array | jax.core.ShapedArray], ndim: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(x.shape[:ndim] for x in operands))


def _in_lanes(kernel: Kernel, operands: Arrays, ndim: int, cpu: bool) -> list[Array]:
    """Run ``kernel`` with every batch axis turned into a lane axis."""
    batch = batch_shape(operands, ndim)
    front, back = range(ndim), range(-ndim, 0)
    laid_out = in_memory_order if cpu and ndim else list
    operands = [jnp.broadcast_to(x, batch + x.shape[ndim:]) for x in operands]
    results = kernel(*laid_out([jnp.moveaxis(x, front, back) for x in operands]))
    return [jnp.moveaxis(y, back, front) for y in laid_out(list(results))]


def _on_tile(kernel: Kernel, tile: Arrays, cpu: bool) -> list[Array]:
    if all(len(x) == 1 for x in tile):
        return [y[None] for y in kernel(*(x[0] for x in tile))]
    return _in_lanes(kernel, tile, 1, cpu)


def _over_tiles(kernel: Kernel, flat: Arrays, count: int, lanes: int, cpu: bool) -> list[Array]:
    if count == lanes:
        return _on_tile(kernel, flat, cpu)

    @jax.jit  # so that one trace gives both the shapes and the body of the loop
    def run(start: Array, flat: Arrays) -> list[Array]:
        return _on_tile(kernel, [x if len(x) == 1 else window(x, start, lanes) for x in flat], cpu)

    def step(i: Array, done: list[Array]) -> list[Array]:
        start = jnp.minimum(i * lanes, count - lanes)  # the last tile overlaps its neighbour
        return [put(y, part, start) for y, part in zip(done, run(start, flat), strict=True)]

    first = jnp.int32(0)
    blank = [jnp.zeros((count, *y.shape[1:]), y.dtype) for y in run.eval_shape(first, flat)]
    return lax.fori_loop(first, jnp.int32(-(-count // lanes)), step, blank)


def _untrusted(trusted: Array, cpu: bool) -> tuple[Array, Array]:
    """A queue that begins with the indices of the members left to serve, and their number."""
    if not cpu:
        return jnp.argsort(trusted).astype(jnp.int32), (~trusted).sum(dtype=jnp.int32)

    # On the CPU this loop is ten times as fast as the sort.
    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        queue, length = state
        return put(queue, i[None], length), length + ~take(trusted, i)

    empty = steps(len(trusted)), jnp.int32(0)
    return repair(~trusted.all(), lambda: lax.fori_loop(empty[1], len(trusted), step, empty), empty)


def _serve_rest(
    kernel: Kernel, flat: Arrays, done: Arrays, trusted: Array, lanes: int, cpu: bool
) -> Arrays:
    queue, length = _untrusted(trusted, cpu)

    def serve_one(i: Array, done: Arrays) -> Arrays:
        member = take(queue, i)
        results = _on_tile(kernel, [x if len(x) == 1 else window(x, member, 1) for x in flat], cpu)
        return [put(y, part, member) for y, part in zip(done, results, strict=True)]

    def serve_several(i: Array, done: Arrays) -> Arrays:
        members = queue[jnp.minimum(i * lanes + steps(lanes), length - 1)]  # the last one repeats
        results = _on_tile(kernel, [x if len(x) == 1 else x[members] for x in flat], cpu)
        return [y.at[members].set(part) for y, part in zip(done, results, strict=True)]

    rounds = length if lanes == 1 else -(-length // lanes)
    return lax.fori_loop(jnp.int32(0), rounds, serve_one if lanes == 1 else serve_several, done)


def in_place(kernels: Kernels, operands: Arrays, ndim: int, results: Shapes, cpu: bool) -> Arrays:
    """Run without moving any member. If one needs the general kernel, all of them wait for it."""

    def both(*xs: Array) -> Arrays:
        done = list(kernels.fast(*xs))
        if len(done) == len(results):
            return done
        return repair(~done.pop(), lambda: list(kernels.general(*xs)), done)

    return _in_lanes(both, operands, ndim, cpu)


def in_tiles(kernels: Kernels, operands: Arrays, ndim: int, results: Shapes, cpu: bool) -> Arrays:
    """Run over tiles that stay in the CPU's cache; an accelerator takes the batch as one tile."""
    batch = batch_shape(operands, ndim)
    count = math.prod(batch)
    if count == 0:
        return [jnp.zeros(batch + y.shape, y.dtype) for y in results]

    def flatten(x: Array) -> Array:
        core = x.shape[ndim:]
        if math.prod(x.shape[:ndim]) == 1:  # shared by all problems: do not copy it for each
            return x.reshape(1, *core)
        return jnp.broadcast_to(x, batch + core).reshape(count, *core)

    flat = [flatten(x) for x in operands]
    shapes = [x.shape[1:] for x in flat] + [y.shape for y in results]
    lanes, later_lanes = thresholds.tile_widths(count, shapes, kernels.tiling, cpu)
    done: Arrays = _over_tiles(kernels.fast, flat, count, lanes, cpu)
    if len(done) > len(results):
        done = _serve_rest(kernels.general, flat, done[:-1], done[-1], later_lanes, cpu)
    return [y.reshape(batch + y.shape[1:]) for y in done]
