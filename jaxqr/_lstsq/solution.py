"""What every method returns, and how it judges the rank.

Each method solves for the columns of an identity beside b. That gives the Z with Z Zᴴ = G⁺ which
the check of the rank, refinement and the derivatives all reuse. For a wide A, Z is A⁺.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.scaling import eps, frobenius, nonzero, norm, power_of_two, squared_lengths, tiny
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import Probed, cutoff, independence, noise_level


class Solution(NamedTuple):
    """``rank`` is −1 where the method failed. The other fields are for those that have them."""

    x: Array
    z: Array
    rank: Array
    inverse: Array | None = None  # of the triangular factor
    lengths: Array | None = None  # of the columns of that factor
    basis: Array | None = None  # what `truncation` needs, if rcond is given
    misfit: Array | None = None
    inexact: Array | None = None  # whether Z is less accurate than Householder QR would make it
    probed: Probed | None = None  # a cheaper way to test ``inverse``


# Every method has this signature: the problem, and rcond. A wide problem comes `widened`.
Method = Callable[[Problem, Array | None], Solution]


class RankTest(NamedTuple):
    """The rank is that of A / scales at ``tolerance``; u = scales·x has length ‖u / sizes‖."""

    scales: Array
    sizes: Array
    tolerance: Array | float

    @classmethod
    def of(cls, p: Problem, norms: Array, rcond: Array | None) -> "RankTest":
        """From the norms of the columns of the problem's matrix. The caller's is that over L."""
        units = jnp.ones_like(norms)
        if p.exponents is not None:
            units = power_of_two(p.exponents + least(-p.exponents), norms.dtype)
            units = jnp.maximum(units, tiny(norms) / eps(norms))
        if rcond is None:
            return cls(nonzero(norms), nonzero(norms) * units, noise(p))
        return cls(nonzero(largest(norms * units)) / units, jnp.ones_like(units), cutoff(rcond))


def column_norms(p: Problem, a: Array) -> Array:
    """Those of a matrix made from ``p``'s. Only a wide problem can have columns far from 1."""
    return norm(a, core=2) if p.is_wide else jnp.sqrt(squared_lengths(a))


def noise(p: Problem) -> float:
    return noise_level(p.a, p.full_rank)


def wide_condition(p: Problem, inverse: Array, rcond: Array | None) -> tuple[Array, RankTest]:
    """A bound on the condition number of a wide A as its `RankTest` scales it."""
    test = RankTest.of(p, norm(p.a, core=2), rcond)
    return frobenius(inverse * largest(test.scales)), test


def is_regular(
    p: Problem, rcond: Array | None, inverse: Array, lengths: Array, resolution: float
) -> Array:
    """Whether A has full rank, as far as a method can tell.

    ``inverse`` is R⁻¹ and ``lengths`` are those of the columns of A; for a wide A, R⁻ᴴ and those of
    its rows. ``resolution`` is the least `independence` that the method can tell from none.
    """
    rows = adjoint(inverse) if p.is_wide else inverse
    regular = independence(lengths[:, None] * rows) > resolution
    if rcond is None:
        return regular
    if p.is_wide:
        return regular & (wide_condition(p, inverse, rcond)[0] * cutoff(rcond) < 1)
    scales = RankTest.of(p, lengths, rcond).scales
    return regular & (independence(scales[:, None] * inverse) > cutoff(rcond))


def at_full_rank(x: Array, z: Array, inverse: Array, lengths: Array, regular: Array) -> Solution:
    return Solution(x, z, jnp.where(regular, len(inverse), -1).astype(jnp.int32), inverse, lengths)
