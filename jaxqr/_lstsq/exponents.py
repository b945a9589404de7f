"""The scaling by powers of two that brings the numbers of a least-squares problem near 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.scaling import all_finite, column_sizes, exponent, ldexp, scaled
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq.problem import Problem
from jaxqr._target.fusion import stored


def _root_weight(heaviest: Array, lightest: Array) -> Array:
    """The largest weight becomes 1, unless the least would then come near to underflow."""
    top, bottom = exponent(heaviest) // 2, exponent(lightest) // 2
    room = -jnp.finfo(heaviest.dtype).minexp // 2 - 8
    return stored(jnp.minimum(top, jnp.maximum(bottom + room, (top + bottom + 1) // 2)))


class Exponents(NamedTuple):
    """Binary exponents of the columns of A and of B, and of the square root of the weights.

    A wide matrix has one exponent for all its columns, since its solution is defined by a norm
    that mixes them. A that is left as it is has none.
    """

    a: Array | None
    b: Array
    root_weight: Array

    @classmethod
    def of(cls, p: Problem, scale_a: bool) -> tuple["Exponents", Array, Array]:
        """Also whether the parameters, and A if scaled, are valid; and each column of B."""
        a, b, weights, ridge, _, shards, _ = p = lax.stop_gradient(p).counted()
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
            return shards.max(column_sizes(x))

        e_a, b_sizes = None, weighted_sizes(b)
        if scale_a:
            sizes = weighted_sizes(a)
            valid &= all_finite(sizes)
            if ridge is not None:
                sizes = jnp.maximum(sizes, scaled(jnp.sqrt(ridge), -root_weight))
            e_a = stored(exponent(jnp.where(p.is_wide | (sizes == 0), largest(sizes), sizes)))
        return cls(e_a, exponent(b_sizes), root_weight), valid, jnp.isfinite(b_sizes)

    def times_x(self, x: Array, power: int = 1) -> Array:
        """A solution in the caller's units, or with ``power=-1`` in these."""
        if self.a is None:
            return scaled(x, power * self.b)
        return ldexp(x, power * (self.b - self.a[:, None]))

    def times_z(self, z: Array) -> Array:
        """Z, with Z Zᴴ = G⁺, in the caller's units."""
        return ldexp(z, -self.root_weight - (0 if self.a is None else self.a[:, None]))

    @property
    def root_misfit(self) -> Array:
        return self.b + self.root_weight

    def scale(self, p: Problem) -> Problem:
        """The arrays in these units. The map is diagonal, so it also carries cotangents back."""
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

    def uniform(self) -> "Exponents":
        """With the largest exponent for all the columns of A, which makes L the identity."""
        assert self.a is not None
        return self._replace(a=jnp.broadcast_to(-least(-self.a), self.a.shape))

    def to_uniform(self, x: Array) -> Array:
        """A solution in these units, in those of `uniform`."""
        assert self.a is not None
        return scaled(x, (-least(-self.a) - self.a)[:, None])
