"""What every method returns, and the test by which it judges the rank."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.scaling import eps, nonzero, norm, power_of_two, squared_lengths, tiny
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import cutoff, noise_level


class Solution(NamedTuple):
    """What a method finds for a scaled problem.

    Attributes:
        x: The shortest solution.
        z: A matrix with Z Zᴴ = (AᴴWA + ridge·L²)⁺, from which `factor` builds the pseudoinverse.
            It is R⁻¹ for a tall A of full rank, and A⁺ for a wide one.
        rank: −1 where the method failed.
        inexact: Whether Z is less accurate than Householder QR would make it.
        basis: What `truncation` needs, from a method that an rcond can make cut the rank.
    """

    x: Array
    z: Array
    rank: Array
    inexact: Array | bool = False
    basis: Array | None = None


# A method takes the problem and the rcond. A wide problem comes `widened`, and so is plain.
Method = Callable[[Problem, Array | None], Solution]


class RankTest(NamedTuple):
    """The rank is that of A / ``scales``, at this ``tolerance``.

    A method then solves for u = scales·x, and the shortest solution has the least ‖u / sizes‖.
    """

    scales: Array
    sizes: Array
    tolerance: Array | float

    @classmethod
    def of(cls, p: Problem, norms: Array, rcond: Array | None) -> "RankTest":
        """Given the norms of A's columns: make them 1, or with an rcond, undo their scaling."""
        units = jnp.ones_like(norms)
        if p.exponents is not None:
            units = power_of_two(p.exponents + least(-p.exponents), norms.dtype)
            units = jnp.maximum(units, tiny(norms) / eps(norms))
        if rcond is None:
            return cls(nonzero(norms), nonzero(norms) * units, noise(p))
        return cls(nonzero(largest(norms * units)) / units, jnp.ones_like(units), cutoff(rcond))


def column_norms(p: Problem, a: Array) -> Array:
    """The norms of the columns of a matrix made from ``p``, which may be far from 1 if unscaled."""
    return norm(a, core=2) if p.exponents is None else jnp.sqrt(squared_lengths(a))


def noise(p: Problem) -> float:
    """The `noise_level` of the whole matrix, on all devices."""
    return noise_level(p.a, p.full_rank)
