"""Method "pivoted": a complete orthogonal decomposition.

Pivoted QR reduces the problem to ``rank`` independent equations, in the variables in which the rank
is judged. A second QR factorization then picks the solution that is shortest in the caller's.

If weights are far apart, the heavy rows would drown the light ones. Positive weights cannot change
which columns are independent, so that is then decided without them, and those columns are factored
again by `rowwise_qr`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import adjoint, beside, eye, index, pad, transpose, zeros
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import column_sizes, divide, exponent, is_finite, nonzero, norm
from jaxqr._lanes.sums import largest, least
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.augmented import Conditioning, Factors
from jaxqr._lstsq.methods.householder import by_size, compact
from jaxqr._lstsq.methods.solution import RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import noise_level, reveal_rank, solve_block, with_unit_columns
from jaxqr._qr.rowwise import rowwise_qr
from jaxqr._target.floats import limit

# So many squarings take an error of eps to eps⁸, which is far below that of any entry in range.
_SQUARINGS = 3


class Reduced(NamedTuple):
    """A x = b as ``rank`` independent equations E u = W Qᴴ b, where u = scales·x.

    Attributes:
        equations: E, whose rows have lengths near 1.
        sides: [W Qᴴ b, W].
        q: Gives Q, an orthonormal basis for the range of A. None if it cannot be formed.
    """

    equations: Array
    sides: Array
    rank: Array
    test: RankTest
    q: Callable[[], Array] | None


def sorted_rows(p: Problem, a: Array, b: Array, with_q: bool) -> tuple[Array, Array, Array]:
    """A and b, made `compact` unless Q is needed, with their largest rows first; and the places."""
    a, b = (a, b) if with_q or p.is_wide else compact(p, a, b)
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


def shortest(p: Problem, reduced: Reduced) -> tuple[Solution, Array]:
    """The shortest solution of the equations; and the matrix that takes Qᴴ b to it."""
    (a, b), (e, sides, rank, test, q), k = p.stacked(), reduced, p.b.shape[1]
    # Rounding error in E would let a large column stand in for a small one that it has no part in.
    e = jnp.where((index(e) < rank) & (abs(e) > noise_level(e)), e, 0)

    # Householder QR is accurate for rows of any size if they are sorted and the columns pivoted
    # (Cox and Higham, 1998).
    place = places(-test.sizes)
    hs, r, order = triangularize_pivoted(adjoint(unpermute(e * test.sizes, place, 1)), len(e))
    coordinates = solve_block(r, rank, permute(sides, order), adjoint=True)

    solved = permute(multiply_q(hs, coordinates), place) * (test.sizes / test.scales)[:, None]
    x, z = jnp.split(nan_unless(~jnp.isnan(test.tolerance), solved), [k], axis=1)

    def factors() -> Factors:
        rows = jnp.where(index(r, 1) < rank, eye(len(e), len(e), e), 0)
        rows = permute(multiply_q(hs, rows), place)  # a basis for the rows of A
        if q is None:
            return Factors(z, None, Conditioning.of(test.scales, z), null=complement(rows))
        if not p.is_wide:
            return Factors(z, q(), null=complement(rows))
        z_of_m = matmul(columns := q(), adjoint(coordinates[:, k:]))
        return Factors(z_of_m, rows, None, passes_for(p, p.tall()), complement(columns))

    residual = b - matmul(a, x)
    if p.is_wide:
        residual = jnp.where(rank < len(a), residual, 0)
    return Solution(x, residual, rank, factors), z


def _reduce(p: Problem, a: Array, b: Array, rcond: Array | None, with_q: bool) -> tuple:
    """The `Reduced` form of A x = b, and the order of its pivots."""
    a, b, place = sorted_rows(p, a, b, with_q)
    n = a.shape[1]
    test = RankTest.of(p, norm(a, core=2), rcond)
    found = reveal_rank(beside(divide(a, test.scales), b), n, test.tolerance)
    hs, order, rank, solved = found
    equations = unpermute(with_unit_columns(solved[:, :n], index(solved[:, :n], 1) < rank), order, 1)

    def q() -> Array:
        identity = eye(len(solved), len(solved), a)
        return permute(multiply_q(hs, jnp.where(index(identity) < rank, identity, 0)), place)

    sides = jnp.concatenate([solved[:, n:], found.inverse], axis=1)
    return Reduced(equations, sides, rank, test, q if with_q else None), order


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    reduced, order = _reduce(p, *p.stacked(), rcond, with_q)
    found, z = shortest(p, reduced)
    if rcond is None:
        return found
    n, scales = p.a.shape[1], reduced.test.scales[:, None]
    t = unpermute(pad(reduced.sides[:, p.b.shape[1] :], 0, len(z) - p.full_rank), order)
    return found._replace(spans=divide(jnp.concatenate([t[-n:], (z * scales)[-n:]]), least(scales)))


def _levelled(p: Problem, a: Array) -> Array:
    """The stacked matrix with the weights taken out again, but for those that even out its rows.

    So columns look independent if they do with the weights or without. A ridge keeps its size
    beside the lightest row.
    """
    assert p.weights is not None
    lightest = jnp.sqrt(p.extreme_weights()[1])
    roots = jnp.where(p.weights > 0, jnp.sqrt(p.weights), lightest)
    roots = jnp.minimum(roots, nonzero(p.shards.max(largest(column_sizes(p.whiten(p.a))))))
    if not p.is_wide:
        roots = jnp.concatenate([lightest + zeros(p.ridge_rows, 1, a).real[:, 0], roots])
    return divide(a, nonzero(roots)[:, None])


def solve_weighted(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """`solve`, for weights that may be any distance apart."""
    (a, b), stiff = p.stacked(), ~p.has_mild_weights()
    (m, n), size = a.shape[:2], p.full_rank
    reduced, order = _reduce(p, jnp.where(stiff, _levelled(p, a), a), b, None, with_q)
    _, sides, rank, test, level_q = reduced

    def again() -> tuple[Array, Array]:
        independent = unpermute(jnp.broadcast_to(index(order), order.shape), order) < rank
        system = beside(jnp.where(independent, divide(a, test.scales), 0), b)
        qt, r, pivots = rowwise_qr(system, n, size, p.shards)
        # The pivots are the first ``rank`` columns of ``order``, in another sequence.
        sides = solve_block(permute(r[:, :n], pivots, 1), rank, beside_identity(r[:, n:]))
        return matmul((order[:size, None] == pivots).astype(a.dtype), sides), qt

    sides, qt = repair(stiff, again, (sides, zeros(size + b.shape[1], m, a)))
    own_q, own_residual = jnp.split(transpose(qt), [size], axis=1)
    q = level_q and (lambda: jnp.where(stiff, own_q, level_q()))
    found, z = shortest(p, reduced._replace(sides=sides, q=q))

    def factors() -> Factors:
        usual = found.factors()
        if p.is_wide:
            return usual
        passes = jnp.where(stiff, passes_for(p, a), int(with_q))
        return usual._replace(q=usual.q if with_q else own_q, passes=passes)

    residual, rank = jnp.where(stiff, own_residual, found.residual), jnp.where(is_finite(z), rank, -1)
    return Solution(found.x, residual, rank, factors)
