"""A program of operations on single numbers, recorded so that it can be measured before it runs.

An entry is either a NumPy number or a `Node`, which stands for one that is not known yet.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._target import policy
from jaxqr._target.fusion import never

Entry = Any
Entries = np.ndarray

_serials = itertools.count()


class Unfit(Exception):
    """The kernel is too long to take apart, or does something that needs whole arrays."""


@dataclasses.dataclass(eq=False)
class Node:
    """``function(*operands)``, which takes ``cost`` operations. An input has no function."""

    function: Callable[..., Any] | None = None
    operands: Sequence[Entry] = ()
    cost: int = 0
    serial: int = dataclasses.field(default_factory=_serials.__next__)

    def parts(self, count: int) -> list["Node"]:
        """The items of a node whose value is a sequence."""
        return [Node(lambda items, i: items[i], [self, i]) for i in range(count)]


def is_known(entry: Entry) -> bool:
    return not isinstance(entry, Node)


def boxed(entries: Iterable[Entry], shape: Sequence[int]) -> Entries:
    """An array of the next so many entries."""
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def constant(x: Any) -> Entries:
    return boxed(np.ravel(x), np.shape(x))


def unknown(shape: Sequence[int]) -> Entries:
    return boxed(iter(Node, None), shape)


def flat(arrays: Iterable[Entries]) -> list[Entry]:
    return [entry for x in arrays for entry in x.flat]


class Program:
    """The nodes that lead from the ``inputs`` to the ``outputs``. No other node is ever run."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Entry]) -> None:
        needed, waiting = set(), list(outputs)
        while waiting:
            node = waiting.pop()
            if not is_known(node) and node.function and node not in needed:
                needed.add(node)
                waiting += node.operands
        self.inputs, self.outputs = inputs, outputs
        self.nodes = sorted(needed, key=lambda node: node.serial)
        self.cost = sum(node.cost for node in needed)

    def __call__(self, *arguments: Any) -> list[Any]:
        values = dict(zip(self.inputs, arguments, strict=True))

        def read(entries: Iterable[Entry]) -> list[Any]:
            return [entry if is_known(entry) else values[entry] for entry in entries]

        for node in self.nodes:
            values[node] = node.function(*read(node.operands))
        return read(self.outputs)


def vector(*numbers: Any) -> Array:
    """Separate numbers as one array. A selection keeps a GPU from recomputing what they share."""
    if policy.concatenates(len(numbers)):
        return jnp.stack(numbers)
    places = jnp.arange(len(numbers), dtype=jnp.int32)
    return lax.select_n(places, *(lax.broadcast(x, places.shape) for x in numbers))


def _made_distinct(state: list[Any], own: Iterable[int]) -> list[Any]:
    """The first state of a loop, disguised so that XLA sees no constant and no repeat in it.

    Each number needs a buffer of its own, and XLA would take a launch to fill or copy each of
    those. ``own`` has the places of the numbers that need no disguise.
    """
    floats = [state[i].real for i in own if state[i].dtype.kind in "fc"]
    if not floats:
        return state
    no = never(floats[0])
    return [x if i in own else lax.select(no, x.dtype.type(i + 2), x) for i, x in enumerate(state)]


def loop(
    test: Program, step: Program, fixed: Sequence[Entry], start: Sequence[Entry]
) -> list[Node]:
    """The state after a `lax.while_loop`. Both programs take what is ``fixed``, then the state."""
    own = {x: i for i, x in enumerate(start) if not is_known(x)}.values()

    def run(*values: Any) -> list[Any]:
        given, state = values[: len(fixed)], _made_distinct(list(values[len(fixed) :]), own)
        return lax.while_loop(lambda s: test(*given, *s)[0], lambda s: step(*given, *s), state)

    return Node(run, [*fixed, *start], test.cost + step.cost).parts(len(start))
