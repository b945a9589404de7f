"""A matrix that a reduction changes by a product u wᵀ or two in each step.

A small one takes each change at once. A large one saves them up for a panel of steps, and takes
them together as a matrix product; until then each step only reads it (Dongarra, Sorensen and
Hammarling, 1989). The steps are written once, for both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import put, steps, take, zeros
from jaxqr._lanes.products import dot, inner, matvec, vecmat
from jaxqr._lanes.sums import pick


class Immediate(NamedTuple):
    value: Array

    def row(self, i: Array) -> Array:
        return pick(self.value, i)

    def column(self, j: Array) -> Array:
        return take(self.value, j, 1)

    def matvec(self, x: Array) -> Array:
        return matvec(self.value, x)

    def vecmat(self, x: Array) -> Array:
        return vecmat(x, self.value)

    def minus(self, *changes: tuple[Array, Array]) -> "Immediate":
        value = self.value
        for u, w in changes:
            value -= u[:, None] * w
        return Immediate(value)


class Delayed(NamedTuple):
    """``base`` − Uᵀ W, where the first ``used`` rows of U and W are not zero. It has no lanes."""

    base: Array
    u: Array
    w: Array
    used: Array

    @property
    def value(self) -> Array:
        return self.base - inner(self.u.conj(), self.w)

    def row(self, i: Array) -> Array:
        return take(self.base, i) - dot(take(self.u, i, 1), self.w)

    def column(self, j: Array) -> Array:
        return take(self.base, j, 1) - dot(take(self.w, j, 1), self.u)

    def matvec(self, x: Array) -> Array:
        return dot(self.base, x) - dot(dot(self.w, x), self.u)

    def vecmat(self, x: Array) -> Array:
        return dot(x, self.base) - dot(dot(self.u, x), self.w)

    def minus(self, *changes: tuple[Array, Array]) -> "Delayed":
        # As one array they are both ready before either is put, else XLA would copy U or W.
        both = stored(jnp.stack([jnp.concatenate(change) for change in changes]))
        u, w = jnp.split(both, [len(self.base)], axis=1)
        u, w = put(self.u, u, self.used), put(self.w, w, self.used)
        return Delayed(self.base, u, w, self.used + len(changes))


Matrix = Immediate | Delayed
Step = Callable[[tuple[Matrix, Any], Array], tuple[tuple[Matrix, Any], Any]]


def reduce_in_steps(
    step: Step, a: Array, count: int, changes: int, state: Any = None
) -> tuple[Array, Any, Any]:
    """A after ``count`` steps that each make so many ``changes``; the state; and their outputs.

    The last panel may run past ``count``. Those changes and outputs are dropped, but not the state.
    """
    if a.ndim > 2 or not thresholds.delays_changes(*a.shape):
        start: tuple[Matrix, Any] = Immediate(a), state
        (matrix, state), outputs = lax.scan(step, start, steps(count))
        return matrix.value, state, outputs
    panels = -(-count * changes // thresholds.DELAYED_CHANGES)
    width = -(-count // panels)

    def panel(carry: tuple[Array, Any], indices: Array) -> tuple[tuple[Array, Any], Any]:
        u, w = (zeros(changes * width, size, a) for size in a.shape)
        start: tuple[Matrix, Any] = Delayed(carry[0], u, w, jnp.int32(0)), carry[1]
        (matrix, state), outputs = lax.scan(step, start, indices)
        assert isinstance(matrix, Delayed)
        wanted = jnp.repeat(indices < count, changes)[:, None]
        return (matrix._replace(u=jnp.where(wanted, matrix.u, 0)).value, state), outputs

    (a, state), outputs = lax.scan(panel, (a, state), steps(panels * width).reshape(panels, width))
    return a, state, jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], outputs)
