"""The singular value decomposition: QR down to a square, then Jacobi or bidiagonal form.

The large entries go first, which keeps the small singular values of a graded matrix. Pivoting does
that for a small matrix, and sorting for a large one.
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, row_sizes, scaled
from jaxqr._qr.householder import householder, triangularize
from jaxqr._qr.pivoted import pivoted_qr, triangularize_pivoted
from jaxqr._spectral.conventions import prepare, standard_phases
from jaxqr._spectral.singular.bidiagonal import by_bidiagonal
from jaxqr._spectral.singular.jacobi import jacobi_svd
from jaxqr._target import thresholds

# U, S in no order, and V, which mean nothing unless they are wanted; and which lanes converged.
Factors = tuple[Array, Array, Array, Array]


def _after_pivoting(a: Array, vectors: bool) -> Factors:
    """With A P = Q R and R = U S Vᴴ, A = (Q U) S (P V)ᴴ."""
    n = a.shape[1]
    method = jacobi_svd if thresholds.suits_jacobi(n, a.ndim > 2) else by_bidiagonal
    if not vectors:
        return method(triangularize_pivoted(a, n)[1], False)
    q, r, order = pivoted_qr(a)
    u, s, v, converged = method(r, True)
    return matmul(q, u), s, unpermute(v, order), converged


def _after_plain_qr(method: Callable[[Array, bool], Factors], a: Array, vectors: bool) -> Factors:
    if len(a) == a.shape[1]:
        return method(a, vectors)
    if not vectors:
        return method(triangularize(a, a.shape[1])[1], False)
    q, r = householder(a)
    u, s, v, converged = method(r, True)
    return matmul(q, u), s, v, converged


def _after_sorting(a: Array, vectors: bool) -> Factors:
    rows, columns = places(-row_sizes(a)), places(-column_sizes(a))
    a = unpermute(unpermute(a, rows), columns, 1)
    u, s, v, converged = _after_plain_qr(by_bidiagonal, a, vectors)
    if vectors:
        u, v = permute(u, rows), permute(v, columns)
    return u, s, v, converged


def _decompose(a: Array, vectors: bool) -> Factors:
    m, n = a.shape[:2]
    if thresholds.is_large(n, n):
        return _after_sorting(a, vectors)
    if n <= thresholds.JACOBI_COLUMNS or thresholds.is_small(m, n):
        return _after_pivoting(a, vectors)
    return _after_plain_qr(_after_pivoting, a, vectors)  # pivoting is slow on many rows


def svd(
    a: Array, vectors: bool = True, decompose: Callable[[Array, bool], Factors] = _decompose
) -> tuple[Any, Array, Any]:
    """U, S and Vᴴ of any matrix; or without ``vectors``, S between two Nones.

    ``decompose`` does the work, on a tall or square matrix at a safe scale.
    """
    if len(a) < a.shape[1]:
        v, s, uh = svd(adjoint(a), vectors, decompose)
        return (adjoint(uh), s, adjoint(v)) if vectors else (v, s, uh)
    a, e, finite = prepare(a)
    u, s, v, converged = decompose(a, vectors)
    place = places(-s)
    s = scaled(unpermute(s, place), e)
    if not vectors:
        return None, nan_unless(finite & converged, s), None
    v, phases = standard_phases(unpermute(v, place, 1))
    return nan_unless(finite & converged, (unpermute(u, place, 1) * phases, s, adjoint(v)))
