"""JAX's operations that only move entries, carried out by NumPy. Their indices must be known."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxqr._transform.entrywise.scalars import Entries, Unfit, constant, flat, is_known


def _integers(arrays: Sequence[Entries]) -> list[int]:
    if not all(map(is_known, flat(arrays))):
        raise Unfit
    return [int(i) for i in flat(arrays)]


def _window(x: Entries, starts: Sequence[Entries], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = np.clip(_integers(starts), 0, np.subtract(x.shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _update(p: Any, x: Entries, part: Entries, *starts: Entries) -> Entries:
    x = x.copy()
    x[_window(x, starts, part.shape)] = part
    return x


def _slice(p: Any, x: Entries) -> Entries:
    strides = p["strides"] or [1] * x.ndim
    window: Any = *map(slice, p["start_indices"], p["limit_indices"], strides), ...
    return x[window]


def _pad(p: Any, x: Entries, value: Entries) -> Entries:
    for axis, (before, after, between) in enumerate(p["padding_config"]):
        n = x.shape[axis]
        spread = n + max(n - 1, 0) * between
        place, gap = np.divmod(np.arange(-before, spread + after), between + 1)
        filler = np.broadcast_to(value, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        inside = (place >= 0) & (place < n) & (gap == 0)
        x = np.concatenate([x, filler], axis).take(np.where(inside, place, n), axis)
    return x


def _broadcast(p: Any, x: Entries) -> Entries:
    new = set(range(len(p["shape"]))) - set(p["broadcast_dimensions"])
    return np.broadcast_to(np.expand_dims(x, tuple(new)), p["shape"])


def _gather(p: Any, x: Entries, indices: Entries) -> Entries:
    """Only the kind that takes whole rows, as ``x[indices]`` does."""
    shape = (*indices.shape[:-1], *x.shape[1:])
    rows = tuple(range(indices.ndim - 1, len(shape))), (0,), (0,), (), ()
    if tuple(p["dimension_numbers"]) != rows or p["slice_sizes"][1:] != x.shape[1:]:
        raise Unfit
    places = _integers([indices])
    if not all(0 <= i < len(x) for i in places):
        raise Unfit
    return x[places].reshape(shape)


def _unstacked(x: Entries, axis: int) -> list[Entries]:
    return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]


# Each takes the parameters of the operation, and then its operands.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "copy": lambda p, x: x,
    "dynamic_slice": lambda p, x, *starts: x[_window(x, starts, p["slice_sizes"])],
    "dynamic_update_slice": _update,
    "empty2": lambda p: constant(np.zeros((), p["dtype"])),
    "gather": _gather,
    "iota": lambda p: constant(np.indices(p["shape"], p["dtype"])[p["dimension"]]),
    "pad": _pad,
    "reshape": lambda p, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "rev": lambda p, x: np.flip(x, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"][:-1], dtype=int), p["axis"]),
    "squeeze": lambda p, x: x.squeeze(p["dimensions"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "stop_gradient": lambda p, x: x,
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "unstack": lambda p, x: _unstacked(x, p["axis"]),
}
