"""The scaling by powers of two that brings the numbers of a least-squares problem near 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.scaling import all_finite, column_sizes, exponent, ldexp, scaled
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq.problem import Problem
from jaxqr._target.floats import limit
from jaxqr._target.fusion import stored


def _root_weight(heaviest: Array, lightest: Array) -> Array:
    """An exponent that brings the largest weight to 1, unless the least would then underflow."""
    top, bottom = exponent(heaviest) // 2, exponent(lightest) // 2
    room = limit(heaviest.dtype, lambda f: -f.minexp // 2 - 8)
    return stored(jnp.minimum(top, jnp.maximum(bottom + room, (top + bottom + 1) // 2)))


class Units(NamedTuple):
    """The exponents of two by which a problem is divided, and whether its numbers are usable.

    Attributes:
        a: One for each column of A, or None if A is left as it is. They are all equal if A is
            wide, since its solution is then defined by a norm that mixes the columns.
        b: One for each column of b.
        root_weight: One for the square roots of all the weights.
        valid: Whether the weights and the ridge are finite and not negative, and a scaled A finite.
        valid_b: Whether each column of b is finite.
    """

    a: Array | None
    b: Array
    root_weight: Array
    valid: Array
    valid_b: Array

    @classmethod
    def of(cls, p: Problem, scale_a: bool = True) -> "Units":
        p = lax.stop_gradient(p).without_unused_rows()
        a, b, weights, ridge = p[:4]
        valid, root_weight = jnp.ones(a.shape[2:], bool), jnp.zeros(a.shape[2:], jnp.int32)
        if weights is not None:
            heaviest, lightest = p.extreme_weights()
            valid = jnp.isfinite(heaviest) & (lightest >= 0)
            root_weight = _root_weight(heaviest, lightest)
        if ridge is not None:
            valid &= jnp.isfinite(ridge) & (ridge >= 0)

        def weighted_sizes(x: Array) -> Array:
            if weights is not None:
                x = scaled(jnp.sqrt(weights), -root_weight)[:, None] * x
            return p.shards.max(column_sizes(x))

        e_a, b_sizes = None, weighted_sizes(b)
        if scale_a:
            sizes = weighted_sizes(a)
            valid &= all_finite(sizes)
            if ridge is not None:
                sizes = jnp.maximum(sizes, scaled(jnp.sqrt(ridge), -root_weight))
            e_a = stored(exponent(jnp.where(p.is_wide | (sizes == 0), largest(sizes), sizes)))
        return cls(e_a, exponent(b_sizes), root_weight, valid, jnp.isfinite(b_sizes))

    def times_x(self, x: Array, power: int = 1) -> Array:
        """Convert a solution from these units to the caller's, or with ``power=-1`` back."""
        if self.a is None:
            return scaled(x, power * self.b)
        return ldexp(x, power * (self.b - self.a[:, None]))

    def times_z(self, z: Array) -> Array:
        """Convert a Z with Z Zᴴ = G⁺ from these units to the caller's."""
        return ldexp(z, -self.root_weight - (0 if self.a is None else self.a[:, None]))

    @property
    def root_misfit(self) -> Array:
        """The exponent of the weighted residual, for each column of b."""
        return self.b + self.root_weight

    def scale(self, p: Problem) -> Problem:
        """Convert a tangent to these units. The map is diagonal, and so its own adjoint."""
        a, b, weights, ridge = p[:4]
        if weights is not None:
            weights = ldexp(weights, -2 * self.root_weight)
        if ridge is not None:
            ridge = ldexp(ridge, -2 * (self.root_weight + (0 if self.a is None else least(self.a))))
        a = a if self.a is None else scaled(a, -self.a)
        return p._replace(a=a, b=scaled(b, -self.b), weights=weights, ridge=ridge)

    def problem(self, p: Problem) -> Problem:
        """The same problem in these units."""
        return self.scale(p)._replace(exponents=None if p.is_wide else self.a)

    def for_derivative(self, p: Problem) -> Problem:
        """The same problem in these units, as a derivative must see it."""
        return self.problem(p).without_missing_data()

    def uniform(self) -> "Units":
        """These units with one exponent, the largest, for all columns of A. Then L is I."""
        assert self.a is not None
        return self._replace(a=jnp.broadcast_to(-least(-self.a), self.a.shape))

    def to_uniform(self, x: Array) -> Array:
        """Convert a solution from these units to those of `uniform`."""
        assert self.a is not None
        return scaled(x, (-least(-self.a) - self.a)[:, None])
