"""The singular value decomposition: pivoted QR, then Jacobi or Golub-Kahan on the triangle.

Pivoting puts the large entries first, which keeps the small singular values of a graded matrix.
"""

from jax import Array

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.permutations import places, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import scaled
from jaxqr._qr.householder import householder
from jaxqr._qr.pivoted import pivoted_qr
from jaxqr._spectral.bidiagonal import golub_kahan
from jaxqr._spectral.conventions import standard_phases
from jaxqr._spectral.decompositions import prepare
from jaxqr._spectral.jacobi_svd import jacobi_svd


def _decompose(a: Array) -> tuple[Array, Array, Array, Array]:
    """With A P = Q R and R = U S Vᴴ, A = (Q U) S (P V)ᴴ. Also which lanes converged."""
    m, n = a.shape[:2]
    by_jacobi = n <= thresholds.JACOBI_COLUMNS
    if m > n and not (by_jacobi or thresholds.is_small(m, n)):  # pivoting is slow on a large matrix
        q, r = householder(a)
        u, s, v, converged = _decompose(r)
        return matmul(q, u), s, v, converged
    q, r, order = pivoted_qr(a)
    u, s, v, converged = (jacobi_svd if by_jacobi else golub_kahan)(r)
    place = places(-s)
    u, s, v = unpermute(u, place, 1), unpermute(s, place), unpermute(v, place, 1)
    return matmul(q, u), s, unpermute(v, order), converged


def svd(a: Array) -> tuple[Array, Array, Array]:
    """U, S and Vᴴ of any matrix."""
    if len(a) < a.shape[1]:
        v, s, uh = svd(adjoint(a))
        return adjoint(uh), s, adjoint(v)
    a, e, finite = prepare(a)
    u, s, v, converged = _decompose(a)
    v, phases = standard_phases(v)
    return nan_unless(finite & converged, (u * phases, scaled(s, e), adjoint(v)))
