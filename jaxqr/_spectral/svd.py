"""The singular value decomposition: pivoted QR, then Jacobi or Golub-Kahan on the triangle.

Pivoting puts the large entries first, which keeps the small singular values of a graded matrix.
"""

from collections.abc import Callable

from jax import Array

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.permutations import places, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import scaled
from jaxqr._qr.householder import householder, triangularize
from jaxqr._qr.pivoted import pivoted_qr, triangularize_pivoted
from jaxqr._spectral.bidiagonal import golub_kahan
from jaxqr._spectral.conventions import standard_phases
from jaxqr._spectral.decompositions import prepare
from jaxqr._spectral.jacobi_svd import jacobi_svd


def _method(n: int) -> Callable[[Array, bool], tuple[Array, Array, Array, Array]]:
    return jacobi_svd if n <= thresholds.JACOBI_COLUMNS else golub_kahan


def _starts_unpivoted(m: int, n: int) -> bool:
    """Pivoting is slow on a large matrix, so it gets only the triangle of a plain QR."""
    return m > n > thresholds.JACOBI_COLUMNS and not thresholds.is_small(m, n)


def _decompose(a: Array) -> tuple[Array, Array, Array, Array]:
    """With A P = Q R and R = U S Vᴴ, A = (Q U) S (P V)ᴴ. Also which lanes converged."""
    if _starts_unpivoted(*a.shape[:2]):
        q, r = householder(a)
        u, s, v, converged = _decompose(r)
        return matmul(q, u), s, v, converged
    q, r, order = pivoted_qr(a)
    u, s, v, converged = _method(len(r))(r, True)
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


def singular_values(a: Array) -> Array:
    """The same S, with no work for U or V."""
    a, e, finite = prepare(adjoint(a) if len(a) < a.shape[1] else a)
    m, n = a.shape[:2]
    if _starts_unpivoted(m, n):
        a = triangularize(a, n)[1]
    _, s, _, converged = _method(n)(triangularize_pivoted(a, n)[1], False)
    return nan_unless(finite & converged, scaled(unpermute(s, places(-s)), e))
