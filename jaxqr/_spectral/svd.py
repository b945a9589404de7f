"""The singular value decomposition: pivoted QR, then one-sided Jacobi (Drmač and Veselić, 2008)."""

import jax.numpy as jnp
from jax import Array

from jaxqr._core.control import nan_unless
from jaxqr._core.lanes import adjoint, argsort, permute_columns, permute_rows, transpose
from jaxqr._core.products import matmul
from jaxqr._core.scaling import all_finite, column_sizes, exponent, ldexp, norm
from jaxqr._core.sums import largest
from jaxqr._core.thresholds import is_small
from jaxqr._qr.householder import householder, multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._spectral.conventions import standard_phases
from jaxqr._spectral.jacobi import orthogonalize


def _decompose(a: Array) -> tuple[Array, Array, Array]:
    """With A P = H R and Rᴴ W = Y orthogonal, A = (H W) (P Y)ᴴ."""
    m, n = a.shape[:2]
    if m > n and not is_small(m, n):  # pivoting is slow on long columns
        q, r = householder(a)
        u, s, v = _decompose(r)
        return matmul(q, u), s, v
    hs, r, order = triangularize_pivoted(a)
    y, w = map(transpose, orthogonalize(r.conj()))
    s = norm(y, core=2)
    descending = argsort(-s)
    y, w, s = (permute_columns(x, descending) for x in (y, w, s[None]))
    v, _ = householder(y)  # this normalises the columns, and replaces those that are zero
    v = permute_rows(v, argsort(order))
    return multiply_q(hs, w), s[0], v


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, S and V of any matrix."""
    if len(a) < a.shape[1]:
        return svd(adjoint(a))[::-1]
    sizes = column_sizes(a)
    # As large as sums of squares allow, which leaves the most room for small singular values.
    e = exponent(largest(sizes)) - (jnp.finfo(a.dtype).maxexp // 2 - 20)
    u, s, v = _decompose(ldexp(a, -e))
    v, phases = standard_phases(v)
    return nan_unless(all_finite(sizes), (u * phases, ldexp(s, e), v))
