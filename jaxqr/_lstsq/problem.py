"""A least-squares problem, and the change of units that brings its numbers near 1."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import stored
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import all_finite, column_sizes, exponent, ldexp, power_of_two, scaled
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest, least


class Data(NamedTuple):
    """The arguments that a solution depends on, or their tangents or cotangents."""

    a: Array
    b: Array
    weights: Array | None
    ridge: Array | None


def _is_wide(a: Array, shards: Shards) -> bool:
    return len(a) * shards.devices < a.shape[1]


class Units(NamedTuple):
    """Binary exponents of the columns of A and of B, and of the square root of the weights.

    A wide matrix has one exponent for all its columns, since its solution is defined by a norm
    that mixes them.
    """

    a: Array
    b: Array
    root_weight: Array

    @classmethod
    def without_a(cls, data: Data, shards: Shards) -> tuple["Units", Array, Array]:
        """Units that leave A as it is; whether the parameters are valid; and each column of B."""
        a, b, weights, ridge = data
        e = jnp.zeros(a.shape[1:], exponent(a.real[0, 0]).dtype)
        root_weight, valid = e[0], jnp.ones(a.shape[2:], bool)
        if weights is not None:
            size = shards.max(column_sizes(jnp.sqrt(weights)[:, None])[0])  # infinite if one is < 0
            root_weight, valid = exponent(size), jnp.isfinite(size)
        if ridge is not None:
            valid &= jnp.isfinite(ridge) & (ridge >= 0)
        sizes = _weighted_sizes(b, weights, root_weight, shards)
        return cls(e, stored(exponent(sizes)), root_weight), valid, jnp.isfinite(sizes)

    @classmethod
    def of(cls, data: Data, shards: Shards = WHOLE) -> tuple["Units", Array, Array]:
        """Units for everything; whether A and the parameters are valid; and each column of B."""
        units, valid, valid_b = cls.without_a(data, shards)
        sizes = _weighted_sizes(data.a, data.weights, units.root_weight, shards)
        valid &= all_finite(sizes)
        if data.ridge is not None:
            sizes = jnp.maximum(sizes, scaled(jnp.sqrt(data.ridge), -units.root_weight))
        sizes = jnp.where(_is_wide(data.a, shards) | (sizes == 0), largest(sizes), sizes)
        return units._replace(a=stored(exponent(sizes))), valid, valid_b

    @property
    def smallest(self) -> Array:
        return least(self.a)

    @property
    def x(self) -> Array:
        return self.b - self.a[:, None]

    @property
    def root_residuals(self) -> Array:
        return self.b + self.root_weight

    def scale(self, data: Data, scale_a: bool = True) -> Data:
        """Data in these units. The map is diagonal, so it also carries cotangents back.

        When the exponents of A are known to be zero, ``scale_a=False`` saves a copy of it.
        """
        a, b, weights, ridge = data
        if weights is not None:
            weights = ldexp(weights, -2 * self.root_weight)
        if ridge is not None:
            ridge = ldexp(ridge, -2 * (self.root_weight + self.smallest))
        return Data(scaled(a, -self.a) if scale_a else a, scaled(b, -self.b), weights, ridge)

    def problem(self, data: Data, shards: Shards = WHOLE, scale_a: bool = True) -> "Problem":
        lengths = power_of_two(self.smallest - self.a, data.a.dtype)
        return Problem(*self.scale(data, scale_a), lengths[:, None], shards)


def _weighted_sizes(x: Array, weights: Array | None, root_weight: Array, shards: Shards) -> Array:
    if weights is not None:
        x = scaled(jnp.sqrt(weights), -root_weight)[:, None] * x
    return shards.max(column_sizes(x))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise ‖√W (A x − b)‖² + ridge·‖L x‖², and then ‖L x‖.

    L = diag(lengths) measures x in the caller's units, scaled to have largest entry 1.
    """

    a: Array
    b: Array
    weights: Array | None
    ridge: Array | None
    lengths: Array
    shards: Shards = dataclasses.field(metadata={"static": True})

    @property
    def is_wide(self) -> bool:
        return _is_wide(self.a, self.shards)

    def weigh(self, r: Array) -> Array:
        """W r."""
        return r if self.weights is None else self.weights[:, None] * r

    def whiten(self, r: Array) -> Array:
        """√W r."""
        return r if self.weights is None else stored(jnp.sqrt(self.weights))[:, None] * r

    def metric(self, x: Array) -> Array:
        """L² x."""
        return self.lengths * (self.lengths * x)

    def penalty(self, x: Array) -> Array:
        """ridge·L² x."""
        return jnp.zeros_like(x) if self.ridge is None else self.ridge * self.metric(x)

    def correlate(self, r: Array) -> Array:
        """Aᴴ W r."""
        return self.shards.inner(self.a, self.weigh(r))

    def normal(self, x: Array) -> Array:
        """G x, where G = Aᴴ W A + ridge·L² is the matrix of the normal equations."""
        return self.correlate(matmul(self.a, x)) + self.penalty(x)

    def residual(self, x: Array) -> Array:
        return self.b - matmul(self.a, x)
