"""What gets computed, and when: choices made lane by lane, and values computed only once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

_BARRIER_STOPS_FUSION = jax.__version_info__ >= (0, 12)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two results lane by lane."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def repair(needed: Array, compute: Callable[[], Tree], current: Tree) -> Tree:
    """``compute()`` in the lanes that need it, else ``current``. It runs only if one does."""
    return lax.cond(needed.any(), lambda: select(needed, compute(), current), lambda: current)


def branch(condition: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """One of two computations in each lane. Neither runs unless some lane takes it."""
    if condition.ndim == 0:
        return lax.cond(condition, if_true, if_false)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_true))
    return repair(~condition, if_false, repair(condition, if_true, blank))


def nan_unless(ok: Array, results: Tree) -> Tree:
    """Mark the lanes that failed."""
    return jax.tree.map(lambda x: jnp.where(ok, x, jnp.nan), results)


def stored(x: Array) -> Array:
    """``x``, computed once and kept in memory.

    Left alone, XLA copies a cheap expression into each loop that reads it, so a vector is
    recomputed for every column it is applied to, and the loop no longer vectorises. The copies may
    also round differently. Before JAX 0.12 the CPU compiler fuses through a barrier, but it never
    copies a division.
    """
    if _BARRIER_STOPS_FUSION or not jnp.issubdtype(x.dtype, jnp.inexact):
        return lax.optimization_barrier(x)
    if jnp.iscomplexobj(x):
        return lax.complex(stored(x.real), stored(x.imag))
    return x / lax.optimization_barrier(jnp.ones(x.shape, x.dtype))
