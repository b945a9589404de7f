"""Cholesky QR, the fast kernel for tall matrices: R from AᴴA = RᴴR, then Q = A R⁻¹.

One step is as good as Householder QR if the columns of A are nearly orthogonal. Otherwise Q is
better conditioned than A was, by up to about 1/√eps, and the step is repeated on it. A shift lets
it start from any κ (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless, repair, repeat
from jaxqr._lanes.indexing import diagonal, eye, triu, with_diagonal
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import eps, in_range
from jaxqr._lanes.sums import every, largest, sum_of_products, total
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.cholesky import cholesky

# Three steps bring κ down from 1/eps. The rest is for the noise that stands for a dependent column.
MAX_STEPS = 5

# Rounding moves a Gram matrix of unit columns by less than this many eps, unless it is very wide.
_SHIFT = 64
_MAX_SHIFTS = 3

# Up to these amplifications: R is as good as Householder's; a product with Z is as good as a solve.
ACCURATE = 4
_MILD = 256


def gram_matrix(a: Array) -> Array:
    """AᴴA. A product loses 30 eps on a constant column, so the diagonal is summed by itself."""
    return with_diagonal(inner(a, a), sum_of_products(a.conj(), a, 0, a.shape[2:]))


def first_order_inverse(defect: Array) -> Array:
    """R⁻¹ for RᴴR = I + ``defect``, to first order.

    If QᴴQ = I + ``defect``, then Q R⁻¹ is orthonormal but for the square of the defect.
    """
    return eye(len(defect), len(defect), defect) - (triu(defect) + triu(defect, 1)) / 2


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
        squares, noise = diagonal(gram).real, _SHIFT * eps(gram)
        usable = every(in_range(squares))

        def attempt(count: Array, _: GramFactor) -> GramFactor:
            shift = noise * ((1 << 4 * count) >> 4).astype(squares.dtype)  # 0, 1, 16 times noise
            r = cholesky(with_diagonal(gram, squares + shift * squares))
            z = invert_triangular(r)
            unit = jnp.sqrt(squares)[:, None] * z
            found = largest(total(abs(outer(unit, unit)), core=2))
            unshifted = jnp.where(found * noise < 1, found, jnp.nan)
            return cls(r, z, jnp.where(count == 0, unshifted, found + jnp.inf))

        blank = cls(gram, gram, jnp.full(usable.shape, jnp.nan, squares.dtype))
        return repeat(attempt, blank, lambda f: usable & jnp.isnan(f.amplification), _MAX_SHIFTS)


class _State(NamedTuple):
    """A = Q R, and the factor of QᴴQ."""

    q: Array
    r: Array
    factor: GramFactor

    def pending(self) -> Array:
        return self.factor.amplification >= ACCURATE

    def finished(self) -> tuple[tuple[Array, Array], Array]:
        q, r, factor = self
        return (matmul(q, factor.z), triu(matmul(factor.r, r))), factor.amplification < ACCURATE


def _step(_: Array, state: _State) -> _State:
    old, r, (t, z, amplification) = state
    q = matmul(old, z)
    # That product misses A = Q R by up to κ·eps, and a second one makes up for it.
    q = repair(amplification > _MILD, lambda: q + matmul(old - matmul(q, t), z), q)
    gram = gram_matrix(q)
    # Columns come out no longer than 1, unless the shift was too small.
    gram = nan_unless(largest(diagonal(gram).real) < 4, gram)
    return _State(q, matmul(t, r), GramFactor.of(gram))


def cholesky_qr(a: Array) -> tuple[tuple[Array, Array], Array]:
    """Q and R of A as it is, not even scaled; and where they are as accurate as Householder's."""
    start = _State(a, eye(a.shape[1], a.shape[1], a), GramFactor.of(gram_matrix(a)))

    def repeated(start: _State) -> tuple[tuple[Array, Array], Array]:
        return repeat(_step, start, _State.pending, MAX_STEPS - 1).finished()

    return repair(start.pending().any(), repeated, start.finished(), start)
