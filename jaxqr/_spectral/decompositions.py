"""Each eigenvalue problem from start to finish: scale, reduce, iterate, and standardise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import nan_unless, select
from jaxqr._lanes.elementwise import elementwise
from jaxqr._lanes.indexing import diagonal, eye, hermitian_part, triu, with_diagonal
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import (
    all_finite,
    column_sizes,
    eps,
    exponent,
    ldexp,
    magnitude,
    normalized,
    safe_exponents,
    scaled,
    unit_exponent,
)
from jaxqr._lanes.sums import largest, total
from jaxqr._qr.householder import multiply_q
from jaxqr._spectral import blocks, early, francis, jacobi_eigh
from jaxqr._spectral.balance import balance
from jaxqr._spectral.conventions import standard_phases
from jaxqr._spectral.divide import tridiagonal_eigh
from jaxqr._spectral.eigenvectors import triangular_eigenvectors
from jaxqr._spectral.hessenberg import reduce_to_hessenberg, tridiagonalize
from jaxqr._spectral.reorder import reorder
from jaxqr._spectral.symmetric import diagonalize_tridiagonal


def prepare(a: Array) -> tuple[Array, Array, Array]:
    """A / 2ᵉ at a safe scale, e, and whether A is finite. If not, zero takes its place."""
    sizes = column_sizes(a)
    finite, e = all_finite(sizes), safe_exponents(largest(sizes))
    return jnp.where(finite, scaled(a, -e), 0), e, finite


def hessenberg(a: Array) -> tuple[Array, Array]:
    a, e, finite = prepare(a)
    h, q = reduce_to_hessenberg(a)
    return nan_unless(finite, (scaled(h, e), q))


def hessenberg_to_schur(h: Array, q: Array) -> tuple[Array, Array, Array]:
    """T and Q Z with H = Z T Zᴴ, and which lanes converged."""
    if len(h) == 1:
        return h, q, jnp.ones(h.shape[2:], bool)
    large = h.ndim == 2 and len(h) > thresholds.EARLY_DEFLATION_ORDER
    step = early.deflate_and_sweep if large else francis.sweep
    t, z, cut, converged = francis.iterate(h, q, step)
    return *((triu(t), z) if jnp.iscomplexobj(t) else blocks.standardize(t, z, ~cut)), converged


def standard_schur(t: Array, z: Array) -> tuple[Array, Array]:
    """The same Z T Zᴴ, with the largest entry of each column of Z positive."""
    z, phases = standard_phases(z)
    return with_diagonal(phases.conj()[:, None] * t * phases, diagonal(t)), z


def _scaled_schur(a: Array, output: str) -> tuple[Array, Array, Array, Array]:
    """T / 2ᵉ, Z, e, and the lanes that succeeded."""
    a, e, finite = prepare(a)
    t, z, converged = hessenberg_to_schur(*reduce_to_hessenberg(a))
    return *(blocks.to_complex(t, z) if output == "complex" else (t, z)), e, finite & converged


def schur(a: Array, output: str) -> tuple[Array, Array]:
    t, z, e, found = _scaled_schur(a, output)
    t, z = standard_schur(t, z)
    return nan_unless(found, (scaled(t, e), z))


def sorted_schur(a: Array, constants: Sequence[Array], output: str, sort: Any) -> tuple[Array, ...]:
    """``sort`` is a jaxpr, which reads ``constants``."""
    t, z, e, found = _scaled_schur(a, output)
    chosen = elementwise(sort, constants, a.ndim - 2, bool)(scaled(blocks.eigenvalues(t), e))
    t, z, count, accurate = reorder(t, z, chosen)
    (t, z), found = standard_schur(t, z), found & accurate
    return *nan_unless(found, (scaled(t, e), z)), jnp.where(found, count, -1)


def _unbalanced(v: Array, e: Array) -> Array:
    """The columns of 2ᵉ V, each scaled to have its largest entry near 1."""
    e = e[:, None]
    reach = jnp.where(v == 0, e.min(0) + jnp.finfo(v.dtype).minexp, exponent(magnitude(v)) + e)
    return ldexp(v, e - reach.max(0))


def balanced_eig(a: Array, vectors: bool = True, scale: Array | bool = True) -> tuple[Array, ...]:
    """The eigenvalues, and with ``vectors`` those too."""
    b, scales, place = balance(a, scale)
    b, e, finite = prepare(b)
    t, z, converged = hessenberg_to_schur(*reduce_to_hessenberg(b, vectors))
    values = blocks.eigenvalues(t)
    if not vectors:
        return (nan_unless(finite & converged, scaled(values, e)),)

    t, z = blocks.to_complex(t, z)
    v = _unbalanced(permute(matmul(z, triangular_eigenvectors(t)), place), scales)
    v, _ = standard_phases(v)
    if not jnp.iscomplexobj(a):  # make real and conjugate vectors exactly so
        v = jnp.where(values.imag < 0, jnp.roll(v, 1, axis=1).conj(), v)
        v = jnp.where(values.imag == 0, v.real, v)
    return nan_unless(finite & converged, (scaled(values, e), normalized(v, core=2)))


def eig(a: Array) -> tuple[Array, ...]:
    """`balanced_eig`, done again without scaling where undoing it magnified the vectors' errors."""
    n, e = len(a), unit_exponent(a)
    unit = scaled(a, -e)

    def one_norm(x: Array) -> Array:
        return largest(total(abs(x), core=2))

    def attempt(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        first, pending, best = state
        values, v = balanced_eig(a, True, scale=first)
        residual = one_norm(matmul(unit.astype(v.dtype), v) - v * scaled(values, -e))
        spoiled = residual > 8 * n * eps(a) * one_norm(unit) * one_norm(v)
        return jnp.bool(False), first & spoiled, select(pending, (values, v), best)

    v = a.astype(jnp.promote_types(a.dtype, jnp.complex64))
    start = jnp.bool(True), jnp.ones(a.shape[2:], bool), (v[0], v)
    return lax.while_loop(lambda state: state[1].any(), attempt, start)[2]


def _by_tridiagonal(a: Array, vectors: bool, method: str) -> tuple[Array, Array, Array]:
    """The large rows go first: only then does a graded matrix keep its small eigenvalues."""
    n, place = len(a), places(-column_sizes(a))
    d, hs = tridiagonalize(unpermute(unpermute(a, place), place, 1))
    if method == "auto" and thresholds.is_large(n, n):
        values, v, converged = tridiagonal_eigh(d, hs.beta, vectors)
    else:
        values, v, converged = diagonalize_tridiagonal(d, hs.beta, eye(n * vectors, n, a.real))
    v = v.astype(a.dtype)
    return values, permute(multiply_q(hs, v), place) if vectors else v, converged


def _diagonalize(a: Array, vectors: bool, method: str) -> tuple[Array, Array, Array]:
    n = len(a)
    by_jacobi = method == "auto" and n <= thresholds.JACOBI_ORDER
    if by_jacobi and a.ndim > 2 and 1 < n <= thresholds.UNROLLED_STEPS:
        return jacobi_eigh.entry_by_entry(a, vectors)
    if n == 1:
        return a[0].real, jnp.ones_like(a), jnp.ones(a.shape[2:], bool)
    if by_jacobi:
        values, v, converged = jacobi_eigh.in_rounds(a, vectors)
    else:
        values, v, converged = _by_tridiagonal(a, vectors, method)
    place = places(values)
    return unpermute(values, place), unpermute(v, place, 1), converged


def eigh(a: Array, vectors: bool = True, method: str = "auto") -> tuple[Array, ...]:
    a, e, finite = prepare(a)
    values, v, converged = _diagonalize(hermitian_part(a), vectors, method)
    results = (scaled(values, e), standard_phases(v)[0]) if vectors else (scaled(values, e),)
    return nan_unless(finite & converged, results)
