"""Numerical rank.

Columns count as independent when each is farther than a tolerance from the span of the others. By
default they are first scaled to unit length, so that a change of units cannot change the rank.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import select, stored
from jaxqr._lanes.indexing import diagonal, eye, index, transpose
from jaxqr._lanes.scaling import eps, normalized, squared
from jaxqr._lanes.sums import largest, pick, total
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.reflectors import Reflector

# Each round removes one dependency that pivoting missed; even one takes a contrived matrix.
_MAX_ROUNDS = 8


def noise_level(a: Array) -> float:
    """How far from the span of the others rounding can leave a dependent unit column of A.

    It grows with the number of columns that take part in a dependency, and not with their length.
    Beyond one panel, columns pass through matrix products, which add equal terms less accurately.
    """
    k = min(a.shape[:2])
    return (5 + 2 * math.sqrt(k) + 64 * (k > thresholds.PANEL)) * eps(a)


def cutoff(rcond: Array) -> Array:
    """A negative ``rcond`` means eps, as in LAPACK."""
    return jnp.where(rcond < 0, eps(rcond), rcond)


def _inverse_squared_distances(inverse: Array) -> Array:
    """Row i of R⁻¹ has length 1 / (the distance of column i from the span of the others)."""
    lengths = stored(total(squared(transpose(inverse)), core=2))
    return jnp.where(jnp.isnan(lengths), jnp.inf, lengths)


def independence(inverse: Array) -> Array:
    """The least distance of a column of R from the span of the others, given R⁻¹."""
    return lax.rsqrt(largest(_inverse_squared_distances(inverse)))


def unit_independence(r: Array) -> Array:
    """`independence` of the leading square of R, with its columns scaled to unit length."""
    return independence(invert_triangular(normalized(r[:, : len(r)], core=2)))


def regular_block(r: Array, rank: Array) -> Array:
    """The leading square of R, with the identity in the columns from ``rank`` on."""
    square = r[:, : len(r)]
    return jnp.where(index(square, 1) < rank, square, eye(len(r), len(r), r))


class Revealed(NamedTuple):
    """A[:, order] = H R, where the first ``rank`` columns are independent and span the rest."""

    hs: Reflector
    r: Array
    order: Array
    rank: Array


def reveal_rank(a: Array, tolerance: Array | float) -> Revealed:
    """Pivoted QR of a matrix whose longest column has unit length.

    Large pivots do not prove columns independent: Kahan's matrix is singular and has no small one.
    A column that the inverse shows to be dependent is sent to the back, and the work is redone.
    """

    def attempt(demoted: Array) -> tuple[Revealed, Array]:
        def merit(norms: Array) -> Array:
            return jnp.where(norms > tolerance, jnp.where(demoted, norms, 1 + norms), 0)

        hs, r, order = triangularize_pivoted(a, merit)
        pivots = abs(diagonal(r))
        rank = jnp.where(pivots > tolerance, len(r), index(pivots)).min(0)
        closeness = _inverse_squared_distances(invert_triangular(regular_block(r, rank)))
        closeness = jnp.where(index(closeness) < rank, closeness, 0)
        hidden = largest(closeness) * tolerance**2 > 4
        culprit = pick(order, jnp.argmax(closeness, axis=0))
        return Revealed(hs, r, order, rank), hidden & (index(demoted) == culprit) & ~demoted

    def step(state: tuple[Array, Revealed, Array, Array]) -> tuple[Array, Revealed, Array, Array]:
        rounds, best, demoted, pending = state
        found, culprits = attempt(demoted)
        return rounds + 1, select(pending, found, best), demoted | culprits, culprits.any(0)

    m, n, *lanes = a.shape
    k, real = min(m, n), a.real.dtype
    blank = Revealed(
        Reflector(jnp.zeros((k, m, *lanes), a.dtype), a[:k, 0], jnp.zeros((k, *lanes), real)),
        a[:k],
        jnp.zeros((n, *lanes), jnp.int32),
        jnp.zeros(lanes, jnp.int32),
    )
    start = (jnp.int32(0), blank, jnp.zeros((n, *lanes), bool), jnp.ones(lanes, bool))
    return lax.while_loop(lambda s: (s[0] < _MAX_ROUNDS) & s[3].any(), step, start)[1]
