"""The singular value decomposition: pivoted QR, then Golub-Kahan steps on the triangle.

Pivoting puts the large entries first, which keeps the small singular values of a graded matrix.
"""

from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, argsort, permute_columns, permute_rows
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import scaled
from jaxqr._lanes.thresholds import is_small
from jaxqr._qr.householder import householder, multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._spectral.bidiagonal import golub_kahan
from jaxqr._spectral.conventions import standard_phases
from jaxqr._spectral.decompositions import prepare


def _decompose(a: Array) -> tuple[Array, Array, Array, Array]:
    """With A P = H R and R = U S Vᴴ, A = (H U) S (P V)ᴴ. Also which lanes converged."""
    m, n = a.shape[:2]
    if m > n and not is_small(m, n):  # pivoting is slow on long columns
        q, r = householder(a)
        u, s, v, converged = _decompose(r)
        return matmul(q, u), s, v, converged
    hs, r, order = triangularize_pivoted(a)
    u, s, v, converged = golub_kahan(r)
    descending = argsort(-s)
    u, s, v = (permute_columns(x, descending) for x in (u, s[None], v))
    return multiply_q(hs, u), s[0], permute_rows(v, argsort(order)), converged


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, S and V of any matrix."""
    if len(a) < a.shape[1]:
        return svd(adjoint(a))[::-1]
    a, e, finite = prepare(a)
    u, s, v, converged = _decompose(a)
    v, phases = standard_phases(v)
    return nan_unless(finite & converged, (u * phases, scaled(s, e), v))
