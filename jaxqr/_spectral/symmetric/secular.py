"""The eigenvalues and vectors of P + z zᵀ, for several diagonal P at once. It has no lanes.

The eigenvalues are the roots of f(λ) = 1 + Σ zᵢ² / (pᵢ − λ), one after each pole pᵢ. A root is
found as an offset from its nearer pole, and z is then fitted to the roots, which makes the vectors
orthogonal (Gu and Eisenstat, 1994).

No pole is deflated, since that would take them one by one. Instead each is moved a tiny step past
the one before, and no zᵢ² is less than that step. Both changes are far below rounding.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import steps
from jaxqr._lanes.products import dot
from jaxqr._lanes.scaling import squared_lengths
from jaxqr._lanes.sums import total
from jaxqr._target.floats import is_pair, leading_type
from jaxqr._target.fusion import stored

# Bisection finds the exponent of an offset and this many more bits. Since |f″| ≤ 2 f′ / |offset|,
# the bits that secant steps then give grow like Fibonacci's numbers, from 4 past 23 and past 52.
_BITS = 4
_SECANT_STEPS = {32: 4, 64: 6}

# Applies a function of all pairs of indices, to its arguments whole or block by block.
Pairwise = Callable[..., Any]


class Range(NamedTuple):
    """The ``norm`` to which P and z zᵀ are scaled, and the ``step`` that keeps equal poles apart.

    They are chosen so that step² / norm, the least offset of a root, has all its digits.
    """

    norm: Array
    step: Array

    @classmethod
    def of(cls, x: Array) -> "Range":
        unit = jnp.finfo(x.dtype).maxexp // 16
        exponents = (108, 16) if is_pair(x.dtype) else (12 * unit, -unit)
        return cls(*(jnp.asarray(2.0**e, x.dtype) for e in exponents))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points:
    """Numbers kept in two terms, so that their differences are accurate.

    Each is one of the ``values``, squared if ``squares``, plus one of the ``shifts``. Those with
    equal ``starts`` belong to the same problem.
    """

    values: Array
    shifts: Array
    starts: Array
    squares: bool = dataclasses.field(metadata={"static": True})

    @property
    def total(self) -> Array:
        return (self.values**2 if self.squares else self.values) + self.shifts

    def minus(self, other: "Points") -> Array:
        """The differences, to the last digit. They are infinite between different problems."""
        x, y = self.values, other.values
        difference = ((x - y) * (x + y) if self.squares else x - y) + (self.shifts - other.shifts)
        return jnp.where(self.starts == other.starts, difference, jnp.inf)

    def upright(self) -> "Points":
        return jax.tree.map(lambda x: x[:, None], self)


class Roots(NamedTuple):
    """Root j is ``origins[j]``, which is one of the ``poles``, plus ``offsets[j]``."""

    poles: Points
    origins: Points
    offsets: Array

    def gaps(self) -> Array:
        """pᵢ − λⱼ."""
        return self.poles.upright().minus(self.origins) - self.offsets

    def fitted_z(self) -> Array:
        """The sizes of the z for which these roots are exact.

        By Löwner's formula zᵢ² = Π (λⱼ − pᵢ) / Π (pⱼ − pᵢ), leaving out the factor pᵢ − pᵢ.
        """
        apart = self.poles.upright().minus(self.poles)
        ratios = jnp.where((apart == 0) | jnp.isinf(apart), 1, self.gaps() / apart)
        return jnp.sqrt((self.offsets - self.poles.minus(self.origins)) * ratios.prod(1))

    def vectors(self, z: Array) -> tuple[Array, Array]:
        """The eigenvectors zᵢ / (λⱼ − pᵢ) at unit length, and the factors that normalised them."""
        v = -z[:, None] / self.gaps()
        factors = stored(abs(self.offsets) / jnp.sqrt(squared_lengths(v * self.offsets)))
        return v * factors, factors


def _secular(roots: Roots, weights: Array) -> Array:
    if is_pair(weights.dtype):  # the reciprocal of a wide gap would be short of digits
        return 1 + total(weights[:, None] / roots.gaps(), core=2)
    return 1 + dot(weights, 1 / roots.gaps())


def find_roots(poles: Points, weights: Array, limits: Range, pairwise: Pairwise) -> Roots:
    """The roots of f. The poles must ascend in each problem, and ``weights`` are the zᵢ²."""
    following = jax.tree.map(lambda x: jnp.roll(x, -1), poles)
    beyond, bisections = 256 * limits.norm, jnp.finfo(leading_type(weights.dtype)).nexp + _BITS
    half = following.minus(poles) / 2
    half = jnp.where((half > 0) & (half < beyond), half, beyond)  # no pole follows the last

    def roots(sign: Array, size: Array) -> Roots:
        origins = jax.tree.map(lambda x, y: jnp.where(sign > 0, x, y), poles, following)
        return Roots(poles, origins, sign * size)

    def step(state: Array, count: Array) -> tuple[Array, None]:
        """Bisect, or later take a secant step. The first step chooses the nearer pole."""
        sign, low, high, size, last_size, last_f = state
        f = pairwise(_secular, roots(sign, size), weights)
        sign = jnp.where((count == 0) & (f < 0), -1, sign)
        f *= sign  # now it rises with the size
        low, high = jnp.where(f < 0, size, low), jnp.where(f < 0, high, size)
        secant = size - (size - last_size) * (f / (f - last_f))
        secant = jnp.where(jnp.isnan(secant) | (f == last_f), size, jnp.clip(secant, low, high))
        new = jnp.where(count <= bisections, jnp.sqrt(low) * jnp.sqrt(high), secant)
        return jnp.stack([sign, low, high, new, size, f]), None

    ones = jnp.ones_like(half)
    start = jnp.stack([ones, ones * (limits.step**2 / beyond), half, half, half, ones])
    count = bisections + 1 + _SECANT_STEPS[jnp.finfo(half.dtype).bits]
    sign, _, _, size, _, _ = lax.scan(step, start, steps(count))[0]
    return roots(sign, size)
