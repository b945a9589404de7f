"""Givens rotations."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.scaling import divide, magnitude, nonzero, squared
from jaxqr._target.fusion import stored


class Rotation(NamedTuple):
    """The unitary matrix [[c̄, s̄], [−s, c]]."""

    c: Array
    s: Array

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self.c.conj() * x + self.s.conj() * y, self.c * y - self.s * x

    @property
    def inverse(self) -> "Rotation":
        return Rotation(self.c.conj(), -self.s)

    def only(self, active: Array) -> "Rotation":
        """This rotation where ``active``, and the identity elsewhere."""
        return Rotation(jnp.where(active, self.c, 1), jnp.where(active, self.s, 0))


def rotation(a: Array, b: Array) -> Rotation:
    """The rotation that takes (a, b) to (r, 0) with r ≥ 0; the identity if both are zero.

    Only the ratio of the smaller entry to the larger is squared, so nothing overflows.
    """
    larger = jnp.maximum(magnitude(a), magnitude(b))
    a, b = jnp.where(larger == 0, 1, divide(a, nonzero(larger))), divide(b, nonzero(larger))
    length = jnp.sqrt(squared(a) + squared(b))
    return Rotation(stored(divide(a, length)), stored(divide(b, length)))
