"""Choices made lane by lane."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._target import policy

Tree = TypeVar("Tree")


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two results lane by lane."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def repair(needed: Array, compute: Callable[..., Tree], current: Tree, *operands: Any) -> Tree:
    """``compute(*operands)`` in the lanes that need it, else ``current``. It runs only if one does.

    A branch copies the arrays that it only passes on. If ``current`` is large, pass the operands of
    ``compute`` here and not by closure: a loop of no or one step then runs it, with no copy.
    """

    def repaired(*operands: Any) -> Tree:
        return select(needed, compute(*operands), current) if needed.ndim else compute(*operands)

    wanted = needed.any() if needed.ndim else needed
    if not operands or policy.is_cheap_to_copy(max(x.size for x in jax.tree.leaves(current))):
        return lax.cond(wanted, lambda: repaired(*operands), lambda: current)

    def once(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # Barriers keep XLA from hoisting the work. A single one would keep unread operands alive.
        tied = jax.tree.map(lambda x: lax.optimization_barrier((state[0], x))[1], operands)
        return ~state[0], repaired(*tied)

    return lax.while_loop(lambda state: state[0], once, (wanted, current))[1]


def or_else(passed: Array, test: Callable[[], Array]) -> Array:
    """``passed | test()``, where the test runs only if some lane has not passed already."""
    return lax.cond(passed.all(), lambda: passed, lambda: passed | test())


def branch(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """One of two computations in each lane. The first runs only if some lane takes it."""
    if condition.ndim == 0:
        return lax.cond(condition, if_true, if_false)
    return repair(condition, if_true, if_false())


def repeat(
    step: Callable[[Array, Tree], Tree], state: Tree, pending: Callable[[Tree], Array], limit: int
) -> Tree:
    """Take ``step(count, state)`` in each lane while it is pending, at most ``limit`` times."""

    def body(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        count, last = carry
        needed, new = pending(last), step(count, last)
        return count + 1, select(needed, new, last) if needed.size > 1 else new

    start = jnp.zeros_like(pending(state).any(), jnp.int32), state  # a literal is on no mesh
    return lax.while_loop(lambda c: (c[0] < limit) & pending(c[1]).any(), body, start)[1]


def nan_unless(ok: Array, results: Tree) -> Tree:
    """Mark the lanes that failed."""
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), results)
