"""The default route for tall matrices: Cholesky QR, wherever it is as accurate as Householder.

It reads A only through matrix products, and does not even scale it. The first Gram matrix shows
whether that was safe. If it was not, TSQR starts again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._core.cholesky import cholesky
from jaxqr._core.lanes import branch, diagonal, largest, total, triu
from jaxqr._core.products import inner, matmul, outer
from jaxqr._core.scaling import eps, squared
from jaxqr._core.triangular import invert_triangular
from jaxqr._qr.factors import factorize
from jaxqr._qr.tsqr import tsqr

# Q = A R⁻¹ by a product leaves a residual of about eps·growth/2, and Householder one of a few eps.
_MAX_GROWTH = 16


class GramFactor(NamedTuple):
    """R and Z = R⁻¹ from G = RᴴR, and the lengths of their columns."""

    r: Array
    z: Array
    lengths: Array

    @classmethod
    def of(cls, gram: Array) -> "GramFactor":
        r = cholesky(gram)
        return cls(r, invert_triangular(r), jnp.sqrt(diagonal(gram).real))

    @property
    def amplification(self) -> Array:
        """About κ² for unit columns: the factor by which rounding errors in G reach the results.

        It is infinite if G is singular, or so large or small that products with it are at risk.
        """
        limit = 2.0 ** (jnp.finfo(self.r.dtype).maxexp // 4)
        unit = self.lengths[:, None] * self.z
        sums = total(abs(outer(unit, unit)), core=2)
        safe = (self.lengths < limit) & (self.lengths > 1 / limit) & ~jnp.isnan(sums)
        return largest(jnp.where(safe, sums, jnp.inf))

    @property
    def is_nearly_orthogonal(self) -> Array:
        return self.amplification < 4

    @property
    def growth(self) -> Array:
        """How much larger than a column of A are the terms that make it up in (A Z) R."""
        z_lengths = total(squared(self.lengths[:, None] * self.z), core=2)
        return jnp.sqrt(largest(total(z_lengths[:, None] * squared(self.r / self.lengths), core=2)))


def tall_qr(a: Array) -> tuple[Array, Array]:
    first = GramFactor.of(inner(a, a))

    def once() -> tuple[Array, Array]:
        return matmul(a, first.z), first.r

    def twice() -> tuple[Array, Array]:
        """CholeskyQR2 (Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, 2015)."""
        q, r = once()
        second = GramFactor.of(inner(q, q))
        return matmul(q, second.z), triu(matmul(second.r, r))

    # The first pass must leave Q nearly orthogonal, even if G is off by tens of eps.
    usable = (first.amplification * eps(a) < 1 / 256) & (first.growth < _MAX_GROWTH)
    return branch(
        usable, lambda: branch(first.is_nearly_orthogonal, once, twice), lambda: factorize(tsqr, a)
    )
