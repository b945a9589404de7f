"""Choices made lane by lane."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two results lane by lane."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def repair(needed: Array, compute: Callable[[], Tree], current: Tree) -> Tree:
    """``compute()`` in the lanes that need it, else ``current``. It runs only if one does."""
    if needed.ndim == 0:
        return lax.cond(needed, compute, lambda: current)
    return lax.cond(needed.any(), lambda: select(needed, compute(), current), lambda: current)


def nan_unless(ok: Array, results: Tree) -> Tree:
    """Mark the lanes that failed."""
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), results)
