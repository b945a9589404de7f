"""Cholesky QR, the fast kernel for tall matrices: R from AᴴA = RᴴR, then Q = A R⁻¹.

One step is as good as Householder QR if the columns of A are nearly orthogonal. Otherwise Q is
better conditioned than A was, by up to about 1/√eps, and the step is repeated on it. A shift lets
it start from any κ (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair, select
from jaxqr._lanes.indexing import diagonal, eye, triu, with_diagonal
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import eps, in_range
from jaxqr._lanes.sums import every, largest, total
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.cholesky import cholesky

# Three steps bring κ down from 1/eps. The rest is for the noise that stands for a dependent column.
MAX_STEPS = 5

# Rounding moves a Gram matrix of unit columns by less than this many eps, unless it is very wide.
_SHIFT = 64
_MAX_SHIFTS = 3
_MAX_UNCORRECTED = 256


class GramFactor(NamedTuple):
    """R and Z = R⁻¹ from G = RᴴR, or from G with a larger diagonal if rounding hides its inverse.

    ``amplification`` is about κ² for unit columns: the factor by which rounding errors in G reach
    the results. It is infinite after a shift, and NaN if there is no factor or no safe range.
    """

    r: Array
    z: Array
    amplification: Array

    @classmethod
    def of(cls, gram: Array) -> "GramFactor":
        squares = diagonal(gram).real
        usable = every(in_range(squares))

        def attempt(state: tuple[Array, GramFactor]) -> tuple[Array, GramFactor]:
            shifts, last = state
            shift = jnp.where(shifts == 0, 0, _SHIFT * eps(gram) * 16.0 ** (shifts - 1))
            r = cholesky(with_diagonal(gram, squares + shift.astype(squares.dtype) * squares))
            z = invert_triangular(r)
            unit = jnp.sqrt(squares)[:, None] * z
            found = largest(total(abs(outer(unit, unit)), core=2))
            unshifted = jnp.where(found * _SHIFT * eps(gram) < 1, found, jnp.nan)
            found = jnp.where(shifts == 0, unshifted, found + jnp.inf)
            return shifts + 1, select(pending(last), cls(r, z, found), last)

        def pending(factor: GramFactor) -> Array:
            return usable & jnp.isnan(factor.amplification)

        start = jnp.int32(0), cls(gram, gram, jnp.full(usable.shape, jnp.nan, squares.dtype))
        return lax.while_loop(lambda s: (s[0] < _MAX_SHIFTS) & pending(s[1]).any(), attempt, start)[
            1
        ]

    @property
    def is_accurate(self) -> Array:
        """Whether the columns are so nearly orthogonal that R is as good as Householder's."""
        return self.amplification < 4


def cholesky_qr(a: Array) -> tuple[tuple[Array, Array], Array]:
    """Q and R of A as it is, not even scaled; and where they are as accurate as Householder's."""

    def pending(factor: GramFactor) -> Array:
        return factor.amplification >= 4

    def step(
        state: tuple[Array, Array, Array, GramFactor],
    ) -> tuple[Array, Array, Array, GramFactor]:
        count, q, r, factor = state
        product = matmul(q, factor.z)
        # A product with Z misses Q = (Q Z) R by up to κ·eps. A second one makes up for that.
        better = repair(
            factor.amplification > _MAX_UNCORRECTED,
            lambda: product + matmul(q - matmul(product, factor.r), factor.z),
            product,
        )
        gram = inner(better, better)
        # Columns come out no longer than 1 unless the shift was too small.
        gram = jnp.where(largest(diagonal(gram).real) < 4, gram, jnp.nan)
        moved = better, matmul(factor.r, r), GramFactor.of(gram)
        return count + 1, *(select(pending(factor), moved, state[1:]) if a.ndim > 2 else moved)

    def last_step(q: Array, r: Array, factor: GramFactor) -> tuple[tuple[Array, Array], Array]:
        return (matmul(q, factor.z), triu(matmul(factor.r, r))), factor.is_accurate

    def repeated() -> tuple[tuple[Array, Array], Array]:
        start = jnp.int32(1), a, identity, first
        end = lax.while_loop(lambda s: (s[0] < MAX_STEPS) & pending(s[3]).any(), step, start)
        return last_step(*end[1:])

    first = GramFactor.of(inner(a, a))
    identity = eye(len(first.r), len(first.r), a)
    # The loop would start by copying A.
    return lax.cond(pending(first).any(), repeated, lambda: last_step(a, identity, first))
