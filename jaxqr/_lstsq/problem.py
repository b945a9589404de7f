"""A least-squares problem, and the scaling by powers of two that brings its numbers near 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import eye, transpose
from jaxqr._lanes.products import in_whole_blocks, inner, matmul
from jaxqr._lanes.scaling import (
    all_finite,
    column_sizes,
    exponent,
    ldexp,
    magnitude,
    real_inner,
    scaled,
)
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest, least
from jaxqr._lanes.thresholds import is_tall


class Problem(NamedTuple):
    """Minimise ‖√W (A x − b)‖² + ridge·‖L x‖², and then ‖L x‖. Or a tangent of such a problem.

    The caller's columns were divided by 2 to the ``exponents``, if any. The diagonal L, whose
    largest entry is 1, measures x in the caller's units. The rows may be split among devices.
    Where ``absent`` is true, the residual is zero whatever x is.
    """

    a: Array
    b: Array
    weights: Array | None = None
    ridge: Array | None = None
    exponents: Array | None = None
    shards: Shards = WHOLE
    absent: Array | None = None

    @property
    def is_wide(self) -> bool:
        return len(self.a) * self.shards.devices < self.a.shape[1]

    @property
    def full_rank(self) -> int:
        return len(self.a) if self.is_wide else self.a.shape[1]

    def extreme_weights(self) -> tuple[Array, Array]:
        """The largest, and the least that is not zero."""
        assert self.weights is not None
        w = lax.stop_gradient(self.weights)
        heaviest = self.shards.max(largest(w))
        return heaviest, self.shards.min(least(jnp.where(w == 0, heaviest, w)))

    def counted(self) -> "Problem":
        """With zeros in the rows of weight zero, which may hold anything."""
        if self.weights is None:
            return self
        counts = self.weights[:, None] != 0
        return self._replace(a=jnp.where(counts, self.a, 0), b=jnp.where(counts, self.b, 0))

    def missing(self) -> Array | None:
        """The entries of B in rows of weight zero that are not data: NaN, infinite or near it.

        Any other row of weight zero stays, since the derivative in its weight reads it.
        """
        if self.weights is None:
            return None
        a, b = lax.stop_gradient((self.a, self.b))
        limit = 2.0 ** (jnp.finfo(a.dtype).maxexp // 2)
        usable = (column_sizes(transpose(a))[:, None] < limit) & (magnitude(b) < limit)
        return (self.weights[:, None] == 0) & ~usable

    def without(self, absent: Array | None) -> "Problem":
        if absent is None or absent.size == 0:
            return self
        a = jnp.where(~largest(~transpose(absent), core=2)[:, None], 0, self.a)
        return self._replace(a=a, b=jnp.where(absent, 0, self.b), absent=absent)

    def in_whole_blocks(self) -> "Problem":
        """With the zero rows that each product would otherwise add, in a copy of its own."""
        if not is_tall(*self.a.shape[:2]):
            return self
        rows = self.a, self.b, self.weights, self.absent
        a, b, weights, absent = jax.tree.map(in_whole_blocks, rows)
        return self._replace(a=a, b=b, weights=weights, absent=absent)

    def weigh(self, r: Array) -> Array:
        """W r."""
        return r if self.weights is None else self.weights[:, None] * r

    def whiten(self, r: Array) -> Array:
        """√W r."""
        return r if self.weights is None else jnp.sqrt(self.weights)[:, None] * r

    def measure(self, x: Array) -> Array:
        """L x."""
        e = self.exponents
        return x if e is None else scaled(x, (least(e) - e)[:, None])

    def metric(self, x: Array) -> Array:
        """L² x."""
        return self.measure(self.measure(x))

    def penalty(self, x: Array) -> Array:
        """ridge·L² x."""
        return jnp.zeros_like(x) if self.ridge is None else self.ridge * self.metric(x)

    def sum_over_devices(self, x: Array) -> Array:
        return self.shards.sum(x)

    def correlate(self, r: Array) -> Array:
        """Aᴴ W r."""
        return self.sum_over_devices(inner(self.a, self.weigh(r)))

    def normal(self, x: Array) -> Array:
        """G x, where G = Aᴴ W A + ridge·L² is the matrix of the normal equations."""
        return self.correlate(matmul(self.a, x)) + self.penalty(x)

    def gram(self, z: Array | None = None) -> Array:
        """G, or Zᴴ G Z by way of A Z."""
        if z is None:
            n = self.a.shape[1]
            return self.correlate(self.a) + self.penalty(eye(n, n, self.a))
        az = matmul(self.a, z)
        return self._replace(a=az).correlate(az) + inner(z, self.penalty(z))

    def residual(self, x: Array) -> Array:
        r = self.b - matmul(self.a, x)
        return r if self.absent is None else jnp.where(self.absent, 0, r)

    def misfit(self, r: Array) -> Array:
        """rᴴ W r for each column."""
        return self.sum_over_devices(real_inner(r, self.weigh(r)))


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
            top, bottom = exponent(heaviest) // 2, exponent(lightest) // 2
            # The largest weight becomes 1, unless the least would then underflow.
            lowered = jnp.maximum(
                bottom - jnp.finfo(a.dtype).minexp // 2 - 8, (top + bottom + 1) // 2
            )
            valid, root_weight = (
                jnp.isfinite(heaviest) & (lightest >= 0),
                stored(jnp.minimum(top, lowered)),
            )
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
        assert self.a is not None
        return scaled(x, (-least(-self.a) - self.a)[:, None])
