"""The default route for tall matrices: Cholesky QR, wherever it is as accurate as Householder.

There are three attempts, and the first two check themselves on n by n matrices:

1. The Gram matrix of A as it is, not even scaled. This needs κ well below 1/√eps.
2. The Gram matrix of A after preconditioning by a sketch. This needs only that no column be zero or
   an exact copy, and that the sketch was not unlucky.
3. TSQR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import branch, repair
from jaxqr._lanes.indexing import argsort, diagonal, index, permute_columns, permute_rows, triu
from jaxqr._lanes.products import inner, matmul, outer, row_blocks
from jaxqr._lanes.scaling import divide, eps, norm, squared
from jaxqr._lanes.sums import largest, total
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.cholesky import cholesky
from jaxqr._qr.factors import factorize
from jaxqr._qr.householder import householder
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.tsqr import tsqr, tsqr_rows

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


def _growth(r: Array, z: Array) -> Array:
    """How much larger than a unit column of A are the terms that make it up in (A Z) R."""
    return jnp.sqrt(largest(total(total(squared(z), core=2)[:, None] * squared(r), core=2)))


def _sketch(a: Array) -> Array:
    """Sums of blocks of rows of A, with scrambled signs. They keep each ‖A x‖ about the same."""
    count = max(thresholds.SUMMED_ROWS, thresholds.TALL_RATIO * a.shape[1])
    blocks = row_blocks(a, len(a) // count)
    bits = (index(blocks, 0) * blocks.shape[1] + index(blocks, 1)).astype(jnp.uint32)
    for _ in range(2):  # multiplicative hashing, by 2³² over the golden ratio
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x9E3779B1)
    signs = jnp.broadcast_to(jnp.where(bits >> 31, -1, 1), blocks[:, :, :1].shape).astype(a.dtype)
    return jax.vmap(inner)(signs, blocks)[:, 0]


def _precondition(a: Array) -> tuple[Array, Array, Array, Array]:
    """B, Z and M with A = (B Z) M and B Z orthonormal, at any κ; and whether that came true.

    B is A times the inverse triangle of its sketch, so it is well conditioned (Rokhlin and Tygert,
    2008). Pivoting keeps the growth in that product small.
    """
    sketch = _sketch(a)
    lengths = norm(sketch, core=2)
    _, r, order = triangularize_pivoted(divide(sketch, lengths))
    z, back = invert_triangular(r), argsort(order)
    b = matmul(a, divide(permute_rows(z, back), lengths[:, None]))
    second = GramFactor.of(inner(b, b))
    ok = (second.amplification < 4 + len(r) ** 0.5) & (_growth(r, z) < _MAX_GROWTH)
    return b, second.z, matmul(second.r, permute_columns(r, back)) * lengths, ok


def compress(a: Array, rhs: Array) -> Array:
    """The n rows Qᴴ [A rhs], for a Q whose orthonormal columns span those of A."""
    b, z, m, ok = _precondition(a)
    rows = jnp.concatenate([m, inner(z, inner(b, rhs))], axis=1)
    return repair(~ok, lambda: tsqr_rows(jnp.concatenate([a, rhs], axis=1), len(m)), rows)


def _preconditioned_qr(a: Array) -> tuple[Array, Array]:
    b, z, m, ok = _precondition(a)

    def finish() -> tuple[Array, Array]:
        q, r = householder(m)
        return matmul(b, matmul(z, q)), r

    return branch(ok, finish, lambda: tsqr(a))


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
    growth = _growth(divide(first.r, first.lengths), first.lengths[:, None] * first.z)
    usable = (first.amplification * eps(a) < 1 / 256) & (growth < _MAX_GROWTH)
    return branch(
        usable,
        lambda: branch(first.is_nearly_orthogonal, once, twice),
        lambda: factorize(_preconditioned_qr, a),
    )
