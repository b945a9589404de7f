"""Method "pivoted": a complete orthogonal decomposition.

Pivoted QR reduces the problem to ``rank`` independent equations, in the variables in which the rank
is judged. A second QR factorization then picks the solution that is shortest in the caller's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, beside, eye, index, pad
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import (
    column_sizes,
    divide,
    eps,
    exponent,
    nonzero,
    norm,
    row_sizes,
    scaled,
)
from jaxqr._lanes.sums import largest, least, some
from jaxqr._lstsq.augmented import Conditioning, Factors, Pair
from jaxqr._lstsq.methods import combinations
from jaxqr._lstsq.methods.householder import by_size, compact
from jaxqr._lstsq.methods.solution import RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import noise_level, reveal_rank, solve_block, with_unit_columns
from jaxqr._qr.reflectors import Reflector
from jaxqr._target import thresholds
from jaxqr._target.floats import limit
from jaxqr._target.fusion import never


class Reduced(NamedTuple):
    """A x = b as ``rank`` independent equations E u = W Qᴴ b, where u = scales·x.

    Attributes:
        equations: E, whose rows have lengths near 1.
        sides: W Qᴴ b, and W.
        q: Gives Q, unless A was made `compact`. Its columns are orthonormal, and the first
            ``rank`` span the range of A.
        leading: Marks the pivot columns of a member that chose them by size, and none of any other.
    """

    equations: Array
    sides: Pair
    rank: Array
    test: RankTest
    q: Callable[[], Array]
    leading: Array | None = None


def sorted_rows(p: Problem, with_q: bool) -> tuple[Array, Array, Array]:
    """A and b, made `compact` unless Q is needed, with their largest rows first; and the places."""
    a, b = p.stacked() if with_q or p.is_wide else compact(p, *p.stacked())
    place = by_size(a)
    a, b = jnp.split(unpermute(beside(a, b), place), [a.shape[1]], axis=1)
    return a, b, place


def passes_for(p: Problem, sizes: Array) -> Array:
    """How often to apply Q, so that the largest of these rows of M leaves no trace in the least."""
    top = p.shards.max(largest(sizes))
    spread = exponent(top) - exponent(p.shards.min(least(jnp.where(sizes > 0, sizes, top))))
    return (1 + 2 * spread // limit(sizes.dtype, lambda f: f.nmant)).astype(jnp.int32)


def any_rank_factors(
    p: Problem, z: Array, q: Array | None, lengths: Array, null: Array, rank: Array
) -> Factors:
    """The factors of M, as a method returns them.

    ``lengths`` are the norms of A's columns, and ``null`` is read only past the rank.
    """
    z_and_null = jnp.where(index(z, 1) < rank, z, null)
    if q is None:
        return Factors(z_and_null, conditioning=Conditioning.of(lengths, z))
    return Factors(z_and_null, q, passes=passes_for(p, lengths) if p.is_wide else None)


def _basis(hs: Reflector, place: Array) -> Array:
    """The Q of these reflectors, for rows that had been sorted into ``place``."""
    ones = jnp.where(never(hs.beta), 0, 1)  # as a constant, XLA would lay it out long in advance
    return permute(multiply_q(hs, eye(len(ones), len(ones), hs.v) * ones), place)


def shortest(p: Problem, reduced: Reduced, with_q: bool) -> tuple[Solution, Callable[[], Array]]:
    """The shortest solution of the equations. Also gives the matrix that takes Qᴴ b to it."""
    e, sides, rank, test, q, leading = reduced
    # Rounding error in E would let a large column stand in for a small one that it has no part in.
    is_kept, precedence = abs(e) > noise_level(e), test.sizes
    if leading is not None:  # where it chose pivots by size, `reveal_rank` has cleared that error
        is_kept |= some(leading)
        precedence = jnp.where(some(leading) & ~leading, 0, precedence)
    e = jnp.where((index(e) < rank) & is_kept, e, 0)

    # Householder QR is accurate for rows of any size if they are sorted and the columns pivoted
    # (Cox and Higham, 1998). If large rows depend on each other, the leading ones must go first.
    place = places(-precedence)
    hs, r, order = triangularize_pivoted(adjoint(unpermute(e * test.sizes, place, 1)), len(e))
    y, w = (solve_block(r, rank, permute(side, order), adjoint=True) for side in sides)
    y, w = nan_unless(~jnp.isnan(test.tolerance), (y, w))
    rows, units = _basis(hs, place), (test.sizes / test.scales)[:, None]
    x, kept = units * matmul(rows, y), index(w, 1) < rank

    def z() -> Array:
        return units * matmul(rows, w)

    def factors() -> Factors:
        if not p.is_wide:
            columns = jnp.where(kept, q(), 0) if with_q else None
            return any_rank_factors(p, z(), columns, test.scales, rows, rank)
        z_of_m = outer(columns := q(), w) * units[0]  # all its units are equal
        return any_rank_factors(p, z_of_m, jnp.where(kept, rows, 0), test.scales, columns, rank)

    residual = None
    if p.is_wide:
        outside = jnp.where(kept, 0, q())  # at full rank, that is exactly zero
        residual = matmul(outside, inner(outside, p.stacked()[1]))
    return Solution(x, residual, rank, factors), z


def _decompose(p: Problem, rcond: Array | None, with_q: bool, full: Array | None) -> Solution:
    """Members whose rank is known to be ``full`` take their largest columns as pivots."""
    a, b, place = sorted_rows(p, with_q)
    n, test = a.shape[1], RankTest.of(p, norm(a, core=2), rcond)
    system = beside(divide(a, test.scales), b)
    revealed = reveal_rank(system, n, test.tolerance, None if full is None else (full, test.sizes))
    hs, order, rank, solved = revealed
    equations = with_unit_columns(solved[:, :n], index(solved[:, :n], 1) < rank)
    sides = solved[:, n:], revealed.inverse
    pivots = jnp.where(index(hs.beta) < rank, abs(hs.beta), 0)
    pivots = unpermute(pad(pivots, 0, n - len(pivots)), order)

    q, leading = functools.partial(_basis, hs, place), None if full is None else full & (pivots > 0)
    reduced = Reduced(unpermute(equations, order, 1), sides, rank, test, q, leading)
    found, z = shortest(p, reduced, with_q)
    if rcond is None:
        return found._replace(pivots=pivots)
    if found.residual is not None:  # what was cut off need not be negligible, and acts on x too
        (a, b), is_cut = p.stacked(), rank < p.full_rank
        found = found._replace(residual=jnp.where(is_cut, b - matmul(a, found.x), 0))
    own, scales = p.a.shape[1], test.scales[:, None]
    t = unpermute(pad(revealed.inverse, 0, n - len(solved)), order)
    spans = jnp.concatenate([t[-own:], (z() * scales)[-own:]])
    return found._replace(spans=divide(spans, least(test.scales)))


def _row_exponents(p: Problem, ridge: Array) -> Array:
    """The exponents of the sizes that the rows of √W A would have if A's columns had one size."""
    columns = column_sizes(p.a)
    sizes = largest(columns) * row_sizes(p.whiten(divide(p.a, nonzero(columns))))
    # A tiny row is scaled up together with its √ridge, which must not overflow.
    return exponent(jnp.maximum(sizes, eps(p.a) * jnp.sqrt(ridge)))


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """A fit that `has_slack` first gets rows of one size. That cannot change its solution."""
    if not p.is_wide or p.ridge is None or rcond is not None:
        return _decompose(p, rcond, with_q, None)
    full = jnp.asarray(p.has_slack)
    e = jnp.where(full, -_row_exponents(p, p.ridge), 0)[:, None]
    a, b = (scaled(y, e) for y in p.stacked())
    found = _decompose(Problem(a, b), None, with_q, full)

    def factors() -> Factors:
        even = found.factors()
        return even._replace(z=scaled(even.z, e))

    return found._replace(factors=factors)


def any_rank(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """Pivoting at the default rank, in the form with least to compile unless that would be slow."""
    few = not p.is_wide and p.a.shape[1] <= thresholds.LARGE_SIDE
    return (combinations.solve if few else solve)(p, None, with_q)
