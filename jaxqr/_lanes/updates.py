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

from jaxqr._lanes.indexing import put, steps, take, zeros
from jaxqr._lanes.products import dot, inner, matvec, vecmat
from jaxqr._lanes.sums import pick
from jaxqr._target import policy, thresholds
from jaxqr._target.fusion import stored


class Immediate(NamedTuple):
    value: Array

    @property
    def has_room(self) -> bool:
        return True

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

    @property
    def has_room(self) -> Array:
        return self.used < len(self.u)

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
Step = Callable[[Matrix, Array], tuple[Matrix, Any]]


def _panel_steps(count: int, changes: int) -> int:
    """The steps per panel, if ``count`` steps are spread evenly over as few panels as will do."""
    return -(-count // -(-count * changes // thresholds.DELAYED_CHANGES))


def _delays(a: Array) -> bool:
    return a.ndim == 2 and thresholds.delays_changes(*a.shape)


def changeable(a: Array, count: int, changes: int) -> Matrix:
    """Wrap A at the start of a panel. The reduction has ``count`` steps of ``changes`` each."""
    if not _delays(a):
        return Immediate(a)
    u, w = (zeros(changes * _panel_steps(count, changes), size, a) for size in a.shape)
    return Delayed(a, u, w, jnp.int32(0))


def reduce_in_steps(step: Step, a: Array, count: int) -> tuple[Array, Any]:
    """A after ``count`` steps that each change it from both sides, and their outputs.

    The last panel may run past ``count``. Those changes and outputs are dropped.
    """
    if not _delays(a):
        matrix, outputs = lax.scan(step, changeable(a, count, 2), steps(count))
        return matrix.value, outputs

    def panel(a: Array, indices: Array) -> tuple[Array, Any]:
        unroll = policy.steps_at_once(len(indices))
        matrix, outputs = lax.scan(step, changeable(a, count, 2), indices, unroll=unroll)
        assert isinstance(matrix, Delayed)
        wanted = jnp.repeat(indices < count, 2)[:, None]
        return matrix._replace(u=jnp.where(wanted, matrix.u, 0)).value, outputs

    width = _panel_steps(count, 2)
    a, outputs = lax.scan(panel, a, steps(count + -count % width).reshape(-1, width))
    return a, jax.tree.map(lambda y: lax.collapse(y, 0, 2)[:count], outputs)
