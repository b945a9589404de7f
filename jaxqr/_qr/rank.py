"""Numerical rank.

Columns count as independent when each is farther than a tolerance from the span of the others. By
default they are first scaled to unit length, so that a change of units cannot change the rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqr._lanes.choices import or_else
from jaxqr._lanes.indexing import adjoint, diagonal, eye, index, pad, transpose
from jaxqr._lanes.permutations import permute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, normalized, squared_lengths
from jaxqr._lanes.sums import argmax, largest, least, pick
from jaxqr._lanes.triangular import invert_triangular, solve_triangular
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.reflectors import Reflector
from jaxqr._target import thresholds

# The last of k pivots is at most 2ᵏ⁻² times the least distance of a column from the others' span.
# Up to this k, that factor is inside the margin that `noise_level` leaves above rounding.
HONEST_PIVOTS = 4

# More columns than this are allowed the rounding errors of a factorization in panels.
_FEW_COLUMNS = 32

# So many Gaussian probes underestimate a row of R⁻¹ by this factor with a chance of about 1e-12.
_PROBES = 16
_MARGIN = 8

# The rounding error of a large column is harmless beside a pivot that is this many times larger.
_HARMLESS_RATIO = 16


def noise_level(a: Array, columns: int | None = None) -> float:
    """How far from the span of the others rounding can leave a dependent unit column of A.

    It grows with the number of columns that take part in a dependency, and not with their length.
    Many columns pass through matrix products, which add equal terms less accurately.
    """
    k = columns or min(a.shape[:2])
    return (5 + 2 * math.sqrt(k) + 64 * (k > _FEW_COLUMNS)) * eps(a)


def cutoff(rcond: Array) -> Array:
    """A negative ``rcond`` means eps, as in LAPACK."""
    return jnp.where(rcond < 0, eps(rcond), rcond)


def independence(inverse: Array) -> Array:
    """The least distance of a column of A from the span of the others, given R⁻¹ or A⁺.

    Row i of either has length 1 / (the distance of column i). A singular A gives zero or NaN.
    """
    return lax.rsqrt(largest(squared_lengths(transpose(inverse))))


def probes(r: Array) -> Array:
    """Columns G, few if R is large, for which no row of R⁻¹ G is shorter than that of R⁻¹."""
    n = len(r)
    if not thresholds.is_large(n, n):
        return eye(n, n, r)
    g = np.random.default_rng(0).standard_normal((n, _PROBES))
    return jnp.asarray(g * _MARGIN / _PROBES**0.5, r.dtype)


class Probed(NamedTuple):
    """R⁻¹, which for a large R is formed only where it has to be.

    ``sample`` is R⁻¹ times the `probes`. If that is the whole inverse, R itself is not kept.
    """

    sample: Array
    r: Array | None = None

    @classmethod
    def of(cls, r: Array, sample: Array) -> "Probed":
        return cls(sample, r if thresholds.is_large(len(r), len(r)) else None)

    def whole(self) -> Array:
        return self.sample if self.r is None else invert_triangular(self.r)

    def estimate(self) -> Array:
        """A matrix whose rows are about as long as those of R⁻¹."""
        return self.sample if self.r is None else self.sample / _MARGIN

    def solve_gram(self, g: Array) -> Array:
        """(RᴴR)⁻¹ G."""
        if self.r is None:
            return matmul(self.sample, inner(self.sample, g))
        return solve_triangular(self.r, solve_triangular(adjoint(self.r), g, lower=True))

    def passes(self, test: Callable[[Array], Array]) -> Array:
        """Apply ``test`` to R⁻¹.

        The sample, which overestimates its rows, is tried first. So the test must be one that
        shorter rows also pass.
        """
        passed = test(self.sample)
        return passed if self.r is None else or_else(passed, lambda: test(self.whole()))


def unit_independence(r: Array) -> Array:
    """`independence` of the leading square of R, with its columns scaled to unit length."""
    return independence(invert_triangular(normalized(r[:, : len(r)], core=2)))


def with_unit_columns(a: Array, chosen: Array) -> Array:
    """Replace the chosen columns of A by those of the identity, without forming the identity."""
    return jnp.where(chosen, index(a, 0) == jnp.where(chosen, index(a, 1), -1), a)


def solve_block(r: Array, rank: Array, b: Array, *, adjoint: bool = False) -> Array:
    """T⁻¹ B or T⁻ᴴ B above zeros, where T is the leading ``rank`` by ``rank`` block of R."""
    t = r[:, : len(r)]
    t = with_unit_columns(t, index(t, 1) >= rank)
    b = jnp.where(index(b) < rank, b, 0)
    return solve_triangular(transpose(t).conj() if adjoint else t, b, lower=adjoint)


class Revealed(NamedTuple):
    """A[:, order] = H R, where the first ``rank`` columns are independent and span the rest.

    ``solved`` is `solve_block` of [R, Hᴴ B]. Its first ``rank`` columns would be those of an
    identity, so they hold the inverse of the block instead.
    """

    hs: Reflector
    order: Array
    rank: Array
    solved: Array

    @property
    def inverse(self) -> Array:
        square = self.solved[:, : len(self.solved)]
        return jnp.where(index(square, 1) < self.rank, square, 0)


def reveal_rank(
    a: Array, n: int, tolerance: Array | float, by_size: tuple[Array, Array] | None = None
) -> Revealed:
    """Pivoted QR of [A B], where A has n columns and the longest has unit length.

    Large pivots do not prove columns independent: Kahan's matrix is singular and has no small one.
    A column that the inverse shows to be dependent is sent to the back, and the work is redone.
    That happens to a column at most once, and it takes a contrived matrix.

    ``by_size`` says which members are known to have full rank, and how long the columns were before
    they were scaled. Those members pivot on the longest, and redo nothing. The rounding errors of
    long columns are cleared from their R where they could outweigh a pivot (after Hough and
    Vavasis, SIAM J. Matrix Anal. Appl. 18, 1997).
    """
    m, width, *lanes = a.shape
    k = min(m, n)

    def factor(favoured: Array) -> Revealed:
        def merit(norms: Array, order: Array) -> Array:
            return jnp.where(norms > tolerance, norms * permute(favoured, order), -0.5)

        hs, rows, order = triangularize_pivoted(a, n, merit)
        pivots = abs(diagonal(rows))
        rank = least(jnp.where(pivots > tolerance, k, index(pivots)))
        if by_size is not None:
            is_full, sizes = by_size
            rank = jnp.where(is_full, k, rank)  # a pivot may round to just below the tolerance
            lengths = pad(permute(sizes, order), 0, width - n)
            could_outweigh = _HARMLESS_RATIO * tolerance * lengths > (pivots * lengths[:k])[:, None]
            rows = jnp.where(is_full & could_outweigh & (abs(rows) <= tolerance), 0, rows)
        sides = with_unit_columns(rows, index(rows, 1) < rank)
        return Revealed(hs, order, rank, solve_block(rows, rank, sides))

    def attempt(state: tuple[Array, Array, Revealed]) -> tuple[Array, Array, Revealed]:
        favoured, found = state[1], factor(state[1])
        closeness = squared_lengths(transpose(found.inverse))
        closest = argmax(closeness)
        hidden = ~(pick(closeness, closest) * tolerance**2 <= 4) & (tolerance**2 > 0)
        culprit = hidden & (index(favoured) == pick(found.order, closest)) & (favoured > 0)
        if by_size is not None:
            culprit &= ~by_size[0]
        return culprit.any(), jnp.where(culprit, 0, favoured), found

    def zeros(*shape: int, dtype: DTypeLike = a.dtype) -> Array:
        return jnp.zeros((*shape, *lanes), dtype)

    everyone = zeros(n).real + 1 if by_size is None else jnp.where(*by_size, 1)
    if k <= HONEST_PIVOTS:
        return factor(everyone)
    hs = Reflector(zeros(k, m), zeros(k), zeros(k).real)
    blank = Revealed(hs, zeros(n, dtype="int32"), zeros(dtype="int32"), zeros(k, width))
    return lax.while_loop(lambda state: state[0], attempt, (jnp.bool(True), everyone, blank))[2]
