"""What every method returns, and the tests of whether to trust it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import or_else
from jaxqr._lanes.indexing import diagonal, index, transpose, triu
from jaxqr._lanes.products import matmul, matvec
from jaxqr._lanes.scaling import (
    column_sizes,
    divide,
    eps,
    frobenius,
    magnitude,
    nonzero,
    power_of_two,
    row_sizes,
    squared_lengths,
    tiny,
)
from jaxqr._lanes.sums import largest, least, some, total
from jaxqr._lstsq.augmented import Factors, Pair
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import Probed, cutoff, independence, noise_level
from jaxqr._target.fusion import stored

# Rows of unequal size cost digits only if the condition number is above this.
_HARMLESS_CONDITION = 32

# A multiplier above this spreads the rounding of a heavy row over the light ones.
_MAX_MULTIPLIER = 128

# The residual may add this many eps to the error of x.
_MAX_RESIDUAL_ERROR = 4096


class Evidence(NamedTuple):
    """What a method without pivoting has seen of M = Q R, for the tests below.

    Attributes:
        inverse: R⁻¹.
        lengths: The norms of the columns of M. A method refuses a member by making them NaN.
        resolution: The least `independence` of those columns that the method can tell from none.
        triangle: R, with its rows at any scale. None if x was corrected until it no longer
            depends on how R was found.
    """

    inverse: Probed
    lengths: Array
    resolution: float
    triangle: Array | None = None

    def is_independent(self, inverse: Array) -> Array:
        return independence(self.lengths[:, None] * inverse) > self.resolution


class Solution(NamedTuple):
    """What a method finds for the `Problem.stacked` form of a scaled problem.

    Attributes:
        x: The shortest solution.
        residual: What it leaves of b. None if that is zero, as for a wide A of full rank, or if the
            method knows no better than b − A x for a tall one.
        factors: Gives the factors of M. Only a derivative calls it, so other calls trace less.
        polished: Gives r and x of the augmented system, if the method has a shorter way to them
            than a solve with those factors.
        pivots: From a pivoting method, the distance of each unit column from those chosen before
            it. It is zero for the columns that were found to depend on the others.
        spans: What `truncation` needs, from a method that an rcond can make cut the rank.
    """

    x: Array
    residual: Array | None
    rank: Array
    factors: Callable[[], Factors]
    evidence: Evidence | None = None
    polished: Callable[[], Pair] | None = None
    pivots: Array | None = None
    spans: Array | None = None


# A method takes the problem, the rcond, and whether its factors have to include Q.
Method = Callable[[Problem, Array | None, bool], Solution]
Test = Callable[[Problem, Array | None, Solution], Array]


def noise(p: Problem) -> float:
    """The `noise_level` of the whole matrix, on all devices."""
    return noise_level(p.a, p.full_rank)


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


def _row_lengths(p: Problem) -> Array:
    """The norms of the rows of M, if A is wide."""
    squares = squared_lengths(p.whiten(p.a))
    if p.ridge is not None:
        squares = jnp.concatenate([p.ridge + jnp.zeros_like(squares[: len(p.a)]), squares])
    return jnp.sqrt(squares)


def _scales(p: Problem, rcond: Array | None, seen: Evidence) -> Array:
    """The factors on the rows of R⁻¹ that make it the inverse of A as its `RankTest` scales it."""
    if p.is_wide:  # that scales the rows of M, which the longest of them bounds
        return largest(_row_lengths(p))[None]
    return RankTest.of(p, seen.lengths, rcond).scales


def is_regular(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether the columns of M are independent as far as the method can tell, and at ``rcond``."""
    seen = found.evidence
    assert seen is not None

    def passes(inverse: Array) -> Array:
        regular = seen.is_independent(inverse)
        if rcond is None:
            return regular
        inverse = _scales(p, rcond, seen)[:, None] * inverse
        distance = 1 / frobenius(inverse) if p.is_wide else independence(inverse)
        return regular & (distance > cutoff(rcond))

    return seen.inverse.passes(passes)


def is_certain(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether a method for any rank would surely find full rank too."""
    seen = found.evidence
    assert seen is not None

    def passes(inverse: Array) -> Array:
        certain = seen.is_independent(inverse)
        if rcond is None and not p.is_wide:
            return certain
        # Frobenius norms bound the ratio of the extreme singular values.
        scales = _scales(p, rcond, seen)
        condition = frobenius(scales[:, None] * inverse)
        if rcond is None:
            return certain & ((condition * noise(p) < 1) | p.has_slack)
        condition *= frobenius((seen.lengths / scales)[:, None])
        return certain & (condition * cutoff(rcond) < 1)

    return seen.inverse.passes(passes)


def _spares_light_rows(seen: Evidence, units: Array) -> tuple[Array, Array]:
    """Whether the rounding of M's heavy rows has stayed out of its light ones; and ‖R⁻¹‖.

    Both are measured with the columns of M in the ``units`` that they would have if all rows were
    equally heavy. The rounding spreads if a heavy row has a tiny entry in an early column, which
    takes a large multiplier. And it leaves an error of (κ·eps)² in the force on a heavy row.
    """
    spread = frobenius(units[:, None] * seen.inverse.estimate())
    spared = spread * largest(seen.lengths / units) < 10 * eps(units) ** -0.5
    if seen.triangle is not None:
        r = magnitude(triu(seen.triangle)) / units
        spared &= largest(row_sizes(r) / diagonal(r)) < _MAX_MULTIPLIER
    return spared, spread


def bears_the_weights(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether a tall fit is as accurate as pivoting on rows and columns would make it."""
    seen, n = found.evidence, p.full_rank
    assert seen is not None and found.residual is not None
    errors = magnitude(transpose(found.residual[p.ridge_rows :]))

    def passes() -> Array:
        units = nonzero(p.shards.max(column_sizes(p.a)))
        levels = row_sizes(p.a * stored(1 / units))
        sizes = p.whiten(levels[:, None])[:, 0]
        top = stored(p.shards.max(largest(sizes)))

        def count(rows: Array) -> Array:
            return p.shards.sum(total(rows.astype(jnp.int32)))

        enough = jnp.minimum(count(sizes > 0), n + 1)

        def has_spare_rows(ratio: float) -> Array:
            """Whether the heavy rows leave a true residual, beside which rounding is small."""
            return count(sizes * ratio**0.5 > top) >= enough

        def rests_on_heavy_rows() -> Array:
            """Whether the light rows hardly matter, so that any doubt is not due to the weights."""
            lifted = matmul(p.a, seen.inverse.estimate()) * (top / nonzero(levels))[:, None]
            ratio = p.shards.sum(total(squared_lengths(jnp.where(sizes[:, None] > 0, lifted, 0))))
            return (ratio < n * p.harmless_ratio) & has_spare_rows(p.harmless_ratio)

        spared, spread = _spares_light_rows(seen, units)
        # Heavy rows that depend on each other and disagree pull at x with forces that must cancel.
        forces = p.shards.sum(matvec(errors, sizes))
        size = jnp.maximum(column_sizes(units[:, None] * found.x), 1)  # b has been scaled to 1
        spared &= ~some(spread * forces * spread > _MAX_RESIDUAL_ERROR * size)
        spared &= has_spare_rows(100 / eps(p.a))
        return or_else(stored(spared), rests_on_heavy_rows)

    return or_else(p.has_mild_weights(), passes)


def bears_the_units(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """The same for a wide fit, where the units of A's columns make some rows of M heavy."""
    seen, sizes = found.evidence, nonzero(_row_lengths(p))
    assert seen is not None
    (m, n), inverse = p.a.shape[:2], seen.inverse.estimate()
    # This kernel's error follows the condition number of A with unit rows. That of pivoting without
    # a ridge follows the one with unit columns, for which there is a rough lower bound.
    with_unit_columns = (n / m) ** 0.5 * least(sizes[p.ridge_rows :]) * frobenius(inverse)
    with_unit_rows = frobenius(seen.lengths[:, None] * inverse)
    little_to_gain = with_unit_rows <= jnp.maximum(8 * with_unit_columns, _HARMLESS_CONDITION)

    def passes() -> Array:
        # Divided by their own size, the rows of the ridge would put a 1 in every column of M, and
        # so make all the units look equal.
        levels = jnp.where(index(sizes) < p.ridge_rows, largest(sizes), sizes)
        units = row_sizes(divide(p.stacked()[0], levels))
        return _spares_light_rows(seen, nonzero(units))[0]

    return or_else(little_to_gain, passes)


def has_mild_weights(p: Problem, rcond: Array | None, found: Solution) -> Array:
    return p.has_mild_weights()
