"""Least squares from a QR factorization without pivoting, and the tests that its rank is full.

A method only has to factor a tall matrix. A wide one is solved here, through its adjoint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, zeros
from jaxqr._lanes.scaling import frobenius, norm
from jaxqr._lanes.sums import largest, least
from jaxqr._lanes.triangular import beside_identity, solve_without_call
from jaxqr._lstsq.methods.solution import Method, RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import Probed, cutoff, independence, probes
from jaxqr._target.fusion import stored

# Unsorted, the QR of a wide matrix's adjoint spreads the rounding errors of long columns over short
# ones. That costs digits only if both their ratio and the condition number are above this.
_HARMLESS_FACTOR = 32


class Reduction(NamedTuple):
    """A = V T, where T is upper triangular and V has orthogonal columns.

    Attributes:
        rows: [T, V⁺b].
        lengths: The norms of the columns of A.
        resolution: The least `independence` of those columns that the method can tell from none.
        lift: Maps y to the shortest x with Vᴴ x = y. It works only after ``keep_q``.
        squares: The diagonal of VᴴV, if T has ones on its own diagonal. Otherwise VᴴV = I.
    """

    rows: Array
    lengths: Array
    resolution: float
    lift: Callable[[Array], Array]
    squares: Array | None = None


class Candidate(NamedTuple):
    """A solution that is right if A has full rank, and what is needed to judge that.

    ``inverse`` is R⁻¹ for A = Q R, or if A is wide for its adjoint. ``lengths`` and ``resolution``
    are as in `Reduction`, and a method refuses a member by making its lengths NaN.
    """

    solution: Solution
    inverse: Probed
    lengths: Array
    resolution: float

    def is_independent(self, inverse: Array) -> Array:
        return independence(self.lengths[:, None] * inverse) > self.resolution


# A method for full rank. It takes no rcond, since it cuts nothing.
FullRank = Callable[[Problem], Candidate]
Test = Callable[[Problem, Array | None, Candidate], Array]


def solve(factor: Callable[[Problem, bool], Reduction], p: Problem) -> Candidate:
    """x = T⁻¹ V⁺ b. For a wide A = Tᴴ Vᴴ, it is the shortest x with Vᴴ x = T⁻ᴴ b."""
    size, k = p.full_rank, p.b.shape[1]
    tall = Problem(adjoint(p.a), zeros(p.a.shape[1], 0, p.a)) if p.is_wide else p
    rows, lengths, resolution, lift, squares = factor(tall, p.is_wide)
    t, unit = rows[:, :size], squares is not None
    over_norms = 1 if squares is None else stored(lax.rsqrt(squares))[:, None]
    if p.is_wide:
        solved = solve_without_call(adjoint(t), beside_identity(p.b), lower=True, unit=unit)
        x, z = map(lift, jnp.split(solved, [k], axis=1))
        inverse = Probed(adjoint(solved[:, k:] * over_norms))
        return Candidate(Solution(x, z, jnp.int32(size)), inverse, lengths, resolution)
    sides = jnp.concatenate([rows[:, size:], probes(t) * over_norms], axis=1)
    x, sample = jnp.split(solve_without_call(t, sides, unit=unit), [k], axis=1)
    inverse = Probed.of(t, sample)
    # A large R⁻¹ costs nothing here, unless a derivative or refinement goes on to read it.
    return Candidate(Solution(x, inverse.whole(), jnp.int32(size)), inverse, lengths, resolution)


def _wide_condition(p: Problem, inverse: Array, rcond: Array | None) -> tuple[Array, RankTest]:
    """A bound on the condition number of a wide A as its `RankTest` scales it, and that test."""
    test = RankTest.of(p, norm(p.a, core=2), rcond)
    return frobenius(inverse * largest(test.scales)), test


def is_regular(p: Problem, rcond: Array | None, found: Candidate) -> Array:
    """Whether the columns are independent as far as the method can tell, and at ``rcond``."""

    def passes(inverse: Array) -> Array:
        regular = found.is_independent(inverse)
        if rcond is None:
            return regular
        if p.is_wide:
            return regular & (_wide_condition(p, inverse, rcond)[0] * cutoff(rcond) < 1)
        scales = RankTest.of(p, found.lengths, rcond).scales
        return regular & (independence(scales[:, None] * inverse) > cutoff(rcond))

    return found.inverse.passes(passes)


def is_certain(p: Problem, rcond: Array | None, found: Candidate) -> Array:
    """Whether a method for any rank would surely find full rank too, and no better x."""

    def is_uncut(inverse_norm: Array, lengths: Array, test: RankTest) -> Array:
        """Frobenius norms bound the ratio of the extreme singular values."""
        return inverse_norm * frobenius((lengths / test.scales)[:, None]) * test.tolerance < 1

    def passes(inverse: Array) -> Array:
        safe = found.is_independent(inverse)
        if p.is_wide:
            condition, test = _wide_condition(p, inverse, rcond)
            graded = largest(test.scales) > _HARMLESS_FACTOR * least(test.scales)
            safe &= (condition * test.tolerance < 1) & ~(graded & (condition > _HARMLESS_FACTOR))
            return safe if rcond is None else safe & is_uncut(condition, norm(p.a, core=2), test)
        if rcond is None:
            return safe
        test = RankTest.of(p, found.lengths, rcond)
        return safe & is_uncut(frobenius(test.scales[:, None] * inverse), found.lengths, test)

    return found.inverse.passes(passes)


def checked(attempt: FullRank, test: Test) -> Method:
    """The method that makes this attempt, and fails where it does not pass the test."""

    def method(p: Problem, rcond: Array | None) -> Solution:
        found = attempt(p)
        rank = jnp.where(test(p, rcond, found), found.solution.rank, -1)
        return found.solution._replace(rank=rank)

    return method
