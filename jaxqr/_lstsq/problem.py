"""A least-squares problem, and the change of units that brings its numbers near 1."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core.lanes import largest, stored
from jaxqr._core.products import inner, matmul
from jaxqr._core.scaling import all_finite, column_sizes, exponent, ldexp, power_of_two, scaled


class Data(NamedTuple):
    """The arguments that a solution depends on, or their tangents or cotangents."""

    a: Array
    b: Array
    weights: Array | None
    ridge: Array | None

    @property
    def is_wide(self) -> bool:
        return self.a.shape[0] < self.a.shape[1]


class Units(NamedTuple):
    """Binary exponents of the columns of A and of B, and of the square root of the weights.

    A wide matrix has one exponent for all its columns, since its solution is defined by a norm
    that mixes them. ``valid`` is false where A or a parameter is not finite or is negative.
    """

    a: Array
    b: Array
    root_weight: Array
    valid: Array
    valid_b: Array

    @classmethod
    def of(cls, data: Data) -> "Units":
        a, b, weights, ridge = lax.stop_gradient(data)
        root_weight = jnp.zeros(a.shape[2:], jnp.int32)
        if weights is not None:
            roots = jnp.sqrt(weights)  # NaN if negative, and so is the size of every column
            root_weight = exponent(largest(roots))
            roots = scaled(roots, -root_weight)[:, None]
            a, b = roots * a, roots * b
        sizes, b_sizes = column_sizes(a), column_sizes(b)
        valid = all_finite(sizes)
        if ridge is not None:
            valid &= jnp.isfinite(ridge) & (ridge >= 0)
            sizes = jnp.maximum(sizes, scaled(jnp.sqrt(ridge), -root_weight))
        sizes = jnp.where(data.is_wide | (sizes == 0), largest(sizes), sizes)
        e, e_b = stored(exponent(sizes)), stored(exponent(b_sizes))
        return cls(e, e_b, root_weight, valid, jnp.isfinite(b_sizes))

    @property
    def smallest(self) -> Array:
        return self.a.min(0)

    @property
    def x(self) -> Array:
        return self.b - self.a[:, None]

    @property
    def root_residuals(self) -> Array:
        return self.b + self.root_weight

    def scale(self, data: Data) -> Data:
        """Data in these units. The map is diagonal, so it also carries cotangents back."""
        a, b, weights, ridge = data
        if weights is not None:
            weights = ldexp(weights, -2 * self.root_weight)
        if ridge is not None:
            ridge = ldexp(ridge, -2 * (self.root_weight + self.smallest))
        return Data(scaled(a, -self.a), scaled(b, -self.b), weights, ridge)

    def problem(self, data: Data) -> "Problem":
        lengths = power_of_two(self.smallest - self.a, data.a.dtype)
        return Problem(*self.scale(data), lengths[:, None])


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

    @property
    def is_wide(self) -> bool:
        return self.a.shape[0] < self.a.shape[1]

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
        return inner(self.a, self.weigh(r))

    def normal(self, x: Array) -> Array:
        """G x, where G = Aᴴ W A + ridge·L² is the matrix of the normal equations."""
        return self.correlate(matmul(self.a, x)) + self.penalty(x)

    def residual(self, x: Array) -> Array:
        return self.b - matmul(self.a, x)
