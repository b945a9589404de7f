"""Method "pivoted": a complete orthogonal decomposition.

Pivoted QR reduces the problem to ``rank`` independent equations, in the variables in which the rank
is judged. A second QR factorization then picks the solution that is shortest in the caller's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, beside, eye, index, pad, transpose
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import column_sizes, divide, exponent, norm
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq.augmented import Conditioning, Factors
from jaxqr._lstsq.methods import combinations
from jaxqr._lstsq.methods.householder import by_size, compact
from jaxqr._lstsq.methods.solution import RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import noise_level, reveal_rank, solve_block, with_unit_columns
from jaxqr._target import thresholds
from jaxqr._target.floats import limit

# So many squarings take an error of eps to eps⁸, which is far below that of any entry in range.
_SQUARINGS = 3


class Reduced(NamedTuple):
    """A x = b as ``rank`` independent equations E u = W Qᴴ b, where u = scales·x.

    Attributes:
        equations: E, whose rows have lengths near 1.
        sides: [W Qᴴ b, W].
        q: Gives Q, an orthonormal basis for the range of A. It works only if A was not made `compact`.
    """

    equations: Array
    sides: Array
    rank: Array
    test: RankTest
    q: Callable[[], Array]


def sorted_rows(p: Problem, with_q: bool) -> tuple[Array, Array, Array]:
    """A and b, made `compact` unless Q is needed, with their largest rows first; and the places."""
    a, b = p.stacked() if with_q or p.is_wide else compact(p, *p.stacked())
    place = by_size(a)
    return *jnp.split(unpermute(beside(a, b), place), [a.shape[1]], axis=1), place


def passes_for(p: Problem, m: Array) -> Array:
    """How often to apply Q, so that the heaviest row of M leaves no trace in the lightest."""
    sizes = column_sizes(transpose(m))
    top = p.shards.max(largest(sizes))
    spread = exponent(top) - exponent(p.shards.min(least(jnp.where(sizes > 0, sizes, top))))
    return (1 + 2 * spread // limit(m.dtype, lambda f: f.nmant)).astype(jnp.int32)


def complement(basis: Array) -> Array:
    """The projection on what is orthogonal to these columns, which are orthonormal or zero.

    I − Q Qᴴ has errors of eps where its entries should be tiny. Squaring it removes them.
    """
    start = eye(len(basis), len(basis), basis) - outer(basis, basis)
    return lax.fori_loop(0, _SQUARINGS, lambda _, n: matmul(n, n), start)


def shortest(p: Problem, reduced: Reduced, with_q: bool) -> tuple[Solution, Array]:
    """The shortest solution of the equations; and the matrix that takes Qᴴ b to it."""
    (a, b), (e, sides, rank, test, q), k = p.stacked(), reduced, p.b.shape[1]
    # Rounding error in E would let a large column stand in for a small one that it has no part in.
    e = jnp.where((index(e) < rank) & (abs(e) > noise_level(e)), e, 0)

    # Householder QR is accurate for rows of any size if they are sorted and the columns pivoted
    # (Cox and Higham, 1998).
    place = places(-test.sizes)
    hs, r, order = triangularize_pivoted(adjoint(unpermute(e * test.sizes, place, 1)), len(e))
    coordinates = solve_block(r, rank, permute(sides, order), adjoint=True)

    units = (test.sizes / test.scales)[:, None]  # all equal, if A is wide
    solved = permute(multiply_q(hs, coordinates), place) * units
    x, z = jnp.split(nan_unless(~jnp.isnan(test.tolerance), solved), [k], axis=1)

    def factors() -> Factors:
        rows = jnp.where(index(r, 1) < rank, eye(len(e), len(e), e), 0)
        rows = permute(multiply_q(hs, rows), place)  # a basis for the rows of A
        if not (with_q or p.is_wide):
            return Factors(z, None, Conditioning.of(test.scales, z), null=complement(rows))
        if not p.is_wide:
            return Factors(z, q(), null=complement(rows))
        z_of_m = matmul(columns := q(), adjoint(coordinates[:, k:])) * units[0]
        return Factors(z_of_m, rows, None, passes_for(p, p.tall()), complement(columns))

    residual = b - matmul(a, x)
    if p.is_wide:
        residual = jnp.where(rank < len(a), residual, 0)
    return Solution(x, residual, rank, factors), z


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    a, b, place = sorted_rows(p, with_q)
    n, test = a.shape[1], RankTest.of(p, norm(a, core=2), rcond)
    revealed = reveal_rank(beside(divide(a, test.scales), b), n, test.tolerance)
    hs, order, rank, solved = revealed
    equations = with_unit_columns(solved[:, :n], index(solved[:, :n], 1) < rank)
    sides = jnp.concatenate([solved[:, n:], revealed.inverse], axis=1)

    def q() -> Array:
        identity = eye(len(solved), len(solved), a)
        return permute(multiply_q(hs, jnp.where(index(identity) < rank, identity, 0)), place)

    reduced = Reduced(unpermute(equations, order, 1), sides, rank, test, q)
    found, z = shortest(p, reduced, with_q)
    if rcond is None:
        return found._replace(independent=unpermute(index(order) < rank, order))
    own, scales = p.a.shape[1], test.scales[:, None]
    t = unpermute(pad(revealed.inverse, 0, n - len(solved)), order)
    spans = jnp.concatenate([t[-own:], (z * scales)[-own:]])
    return found._replace(spans=divide(spans, least(test.scales)))


def any_rank(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """Pivoting at the default rank, in the form with least to compile unless that would be slow."""
    few = not p.is_wide and p.a.shape[1] <= thresholds.LARGE_SIDE
    return (combinations.solve if few else solve)(p, None, with_q)
