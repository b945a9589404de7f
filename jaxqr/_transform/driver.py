"""The batch driver: runs kernels over leading batch axes, whose sizes may be symbolic.

An operation may have two kernels. The fast one takes the whole batch and says where it can be
trusted. The general one then serves the other members, at a cost that follows their number, so the
loop over tiles holds none of its code.
"""

import functools
import math
import sys
from collections.abc import Container, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import excerpt, pad, put, steps, take, window
from jaxqr._target import backend, policy, thresholds
from jaxqr._target.fusion import in_memory_order, laid_out
from jaxqr._target.thresholds import Tiling
from jaxqr._transform.entrywise.interpreter import entry_by_entry
from jaxqr._transform.layouts import (
    Arrays,
    Kernel,
    Shapes,
    batch_shape,
    core_shapes,
    in_lanes,
    in_vectors,
    mapped,
)


class Kernels(Protocol):
    @property
    def tiling(self) -> Tiling:
        """When they gain from lanes."""

    @property
    def private(self) -> tuple[Container[int], Container[int]]:
        """The operands, and the results, that only pass between a kernel and its rule."""

    def fast(self, *operands: Array) -> Arrays:
        """The results; and after them, unless they hold in every lane, the lanes where they do."""

    def general(self, *operands: Array) -> Arrays:
        """The results, for any input."""


class _Operand(NamedTuple):
    """Its distinct values. If some members share one but not all, ``table`` says who has which.

    Members are chosen by their indices, or by the first index and a ``width``.
    """

    values: Array
    table: Array | None

    @classmethod
    def of(cls, x: Array, batch: tuple[Any, ...]) -> "_Operand":
        own = x.shape[: len(batch)]
        values = x.reshape(math.prod(own), *x.shape[len(batch) :])
        if own == batch or math.prod(own) == 1:
            return cls(values, None)
        return cls(values, jnp.broadcast_to(steps(math.prod(own)).reshape(own), batch).ravel())

    def read(self, members: Array, width: int) -> Array:
        if self.table is not None:
            members = _Operand(self.table, None).read(members, width)
        if self.values.shape[0] == 1:
            return self.values
        return self.values[members] if members.ndim else window(self.values, members, width)

    def alone(self, member: Array, copied: bool) -> Array:
        """One member, as a batch of one. A value that all members share is never ``copied``."""
        part = self.read(member, 1)
        return laid_out(part) if copied and self.values.shape[0] != 1 else part

    def tile(self, members: Array, width: int) -> Array:
        """These members in lane layout. A value that they share is copied."""
        part = jnp.moveaxis(self.read(members, width), 0, -1)
        return laid_out(jnp.broadcast_to(part, (*part.shape[:-1], width)))

    def write(self, part: Array, members: Array) -> "_Operand":
        values = (
            self.values.at[members].set(part) if members.ndim else put(self.values, part, members)
        )
        return self._replace(values=values)

    def in_order(self) -> Array:
        return self.values

    def turned(self) -> "_Operand":
        is_plain = self.table is None and len(self.values) > 1
        return _Turned(jnp.moveaxis(self.values, 0, -1), None) if is_plain else self


class _Turned(_Operand):
    """Values with the batch axis last, as a tile wants them, which spares it a transposition.

    If a kernel turns its result back and a rule turns it again, XLA does neither.
    """

    def read(self, members: Array, width: int) -> Array:
        return jnp.moveaxis(window(self.values, members, width, -1), -1, 0)

    def tile(self, members: Array, width: int) -> Array:
        """These members, which are in lane layout already and need only a plain copy."""
        return excerpt(self.values, members, width, -1)

    def write(self, part: Array, members: Array) -> _Operand:
        return self._replace(values=put(self.values, jnp.moveaxis(part, 0, -1), members, -1))

    def in_order(self) -> Array:
        return jnp.moveaxis(self.values, -1, 0)


_Batch = Sequence[_Operand]


def _write(results: _Batch, parts: Arrays, members: Array) -> _Batch:
    return [y.write(part, members) for y, part in zip(results, parts, strict=True)]


def _turn(arrays: _Batch, chosen: Container[int]) -> _Batch:
    return [x.turned() if i in chosen else x for i, x in enumerate(arrays)]


def _all_shapes(operands: Arrays, ndim: int, results: Shapes) -> list[tuple[int, ...]]:
    return [x.shape[ndim:] for x in operands] + [y.shape for y in results]


def _at_once(
    kernel: Kernel, operands: Arrays, ndim: int, results: Shapes, tiling: Tiling
) -> list[Array]:
    """All members together: in lanes if they are many and small, and share little."""
    count, shapes = math.prod(batch_shape(operands, ndim)), _all_shapes(operands, ndim, results)
    if not is_symbolic_dim(count) and thresholds.suits_lanes(count, shapes, tiling):
        held = sum(x.size for x in operands) + count * sum(y.size for y in results)
        if count * sum(map(math.prod, shapes)) <= thresholds.MOST_COPIES * held:
            return in_lanes(kernel, operands, ndim)
    return mapped(kernel, operands, ndim)


def _fast_at_once(kernels: Kernels, operands: Arrays, ndim: int, results: Shapes) -> list[Array]:
    """The fast kernel on all members together. An accelerator fuses it, if it is small enough."""
    is_small = policy.may_fuse(_all_shapes(operands, ndim, results))
    if is_small and (fused := entry_by_entry(kernels.fast, core_shapes(operands, ndim))):
        return in_vectors(fused, operands, ndim)
    return _at_once(kernels.fast, operands, ndim, results, kernels.tiling)


def _over_tiles(
    kernels: Kernels, flat: _Batch, count: Any, width: int, turned: Container[int]
) -> _Batch:
    """The CPU's way: ``width`` members at a time, so that they stay in its cache."""
    kernel, copies = kernels.fast, kernels.tiling.copies

    @jax.jit  # so that one trace gives both the shapes and the body of the loop
    def run(members: Array, flat: _Batch) -> list[Array]:
        if width == 1:
            return mapped(kernel, [x.alone(members, copies) for x in flat], 1)
        results = kernel(*(x.tile(members, width) for x in flat))
        # A turned result is written in the order that it has, so it needs no pass of its own.
        others = [i for i in range(len(results)) if copies and i not in turned]
        ordered = dict(zip(others, in_memory_order([results[i] for i in others]), strict=True))
        return [jnp.moveaxis(ordered.get(i, y), -1, 0) for i, y in enumerate(results)]

    def members(i: Array) -> Array:
        last = jnp.asarray(count - 1, jnp.int32)
        if is_symbolic_dim(count) and width > 1:  # there may be fewer members than lanes
            return jnp.minimum(i * width + steps(width), last)
        return jnp.minimum(i * width, last + 1 - width)  # the last tile overlaps its neighbour

    def step(i: Array, done: _Batch) -> _Batch:
        return _write(done, run(members(i), flat), members(i))

    first = jnp.int32(0)
    if count == width:
        return [_Operand(y, None) for y in run(first, flat)]
    tile = run.eval_shape(members(first), flat)
    blank = _turn([_Operand(jnp.zeros((count, *y.shape[1:]), y.dtype), None) for y in tile], turned)
    return lax.fori_loop(first, jnp.asarray(-(-count // width), jnp.int32), step, blank)


def _serve_in_turn(run: Kernel, flat: _Batch, done: _Batch, trusted: Array) -> _Batch:
    """The CPU's way to replace the results that are not trusted: one member at a time."""
    count = jnp.asarray(trusted.size, jnp.int32)

    def serve(state: tuple[Array, _Batch]) -> tuple[Array, _Batch]:
        i, done = state
        following = lax.while_loop(lambda j: (j < count) & take(trusted, j), lambda j: j + 1, i + 1)
        return following, _write(done, run(*(x.read(i, 1) for x in flat)), i)

    first = lax.argmin(pad(trusted, 0, 1), 0, jnp.int32)
    return lax.while_loop(lambda state: state[0] < count, serve, (first, done))[1]


def _serve_in_rounds(run: Kernel, flat: _Batch, done: _Batch, trusted: Array) -> _Batch:
    """An accelerator's way: it gathers many of those members for each round."""
    count = None if is_symbolic_dim(trusted.size) else trusted.size
    distinct, *core = max((x.values.shape for x in flat), key=lambda shape: math.prod(shape[1:]))
    width = thresholds.round_width(count, distinct, math.prod(core))

    def serve(state: tuple[Array, _Batch]) -> tuple[Array, _Batch]:
        trusted, done = state
        queue, length = jnp.argsort(trusted).astype(jnp.int32), (~trusted).sum(dtype=jnp.int32)
        members = queue[jnp.minimum(steps(width), length - 1)]  # the last one repeats
        found = run(*(x.read(members, width) for x in flat))
        return trusted.at[members].set(True), _write(done, found, members)

    with jax.named_scope("fallback"):  # `make accelerators` knows this loop by its name
        return lax.while_loop(lambda state: ~state[0].all(), serve, (trusted, done))[1]


def in_place(kernels: Kernels, operands: Arrays, ndim: int, results: Shapes) -> Arrays:
    """Run without moving any member. If one needs the general kernel, all of them wait for it."""
    done = _fast_at_once(kernels, operands, ndim, results)
    if len(done) == len(results):
        return done
    trusted = done.pop()

    def again(*operands: Array) -> list[Array]:
        found = _at_once(kernels.general, operands, ndim, results, kernels.tiling)
        if ndim == 0:
            return found
        masks = [jnp.expand_dims(trusted, range(ndim, y.ndim)) for y in found]
        return list(map(jnp.where, masks, done, found))

    return repair(~trusted.all(), again, done, *operands)


def in_tiles(kernels: Kernels, operands: Arrays, ndim: int, results: Shapes) -> Arrays:
    """Run over tiles; an accelerator takes the batch as one. Then serve the rest."""
    batch = batch_shape(operands, ndim)
    count = math.prod(batch)
    if count == 0:
        return [jnp.zeros(batch + y.shape, y.dtype) for y in results]
    if count == 1:  # XLA would lift the general kernel out of a loop that reads no index
        return in_place(kernels, operands, ndim, results)
    at_once = functools.partial(_at_once, results=results, tiling=kernels.tiling)
    flat: _Batch = [_Operand.of(x, batch) for x in operands]
    if backend.is_cpu():
        known = sys.maxsize if is_symbolic_dim(count) else count
        width = thresholds.tile_width(known, _all_shapes(operands, ndim, results), kernels.tiling)
        private = kernels.private if 1 < width < known < sys.maxsize else ((), ())
        flat = _turn(flat, private[0])
        done = _over_tiles(kernels, flat, count, width, private[1])
    else:
        found = _fast_at_once(kernels, operands, ndim, results)
        done = [_Operand(y.reshape(count, *y.shape[ndim:]), None) for y in found]
    if len(done) > len(results):
        serve = _serve_in_turn if backend.is_cpu() else _serve_in_rounds
        trusted = done[-1].in_order()
        done = serve(lambda *xs: at_once(kernels.general, xs, 1), flat, done[:-1], trusted)
    return [y.in_order().reshape(batch + core.shape) for y, core in zip(done, results, strict=True)]
