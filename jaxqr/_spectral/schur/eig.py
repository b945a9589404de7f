"""The eigenvalues and eigenvectors of any square matrix, from its balanced Schur form."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, select
from jaxqr._lanes.indexing import adjoint, diagonal, eye
from jaxqr._lanes.permutations import permute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.rounding import uncertainty
from jaxqr._lanes.scaling import (
    eps,
    exponent,
    ldexp,
    magnitude,
    normalized,
    row_sizes,
    scaled,
    unit_exponent,
)
from jaxqr._lanes.sums import largest, total
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr.householder import triangularize
from jaxqr._spectral import blocks
from jaxqr._spectral.conventions import phase_drift, prepare, standard_phases
from jaxqr._spectral.gaps import over_gaps
from jaxqr._spectral.schur.balance import balance
from jaxqr._spectral.schur.eigenvectors import triangular_eigenvectors
from jaxqr._spectral.schur.forms import hessenberg_to_schur
from jaxqr._spectral.schur.hessenberg import reduce_to_hessenberg
from jaxqr._target.floats import limit
from jaxqr._target.thresholds import SMALL_STEPS
from jaxqr._transform.layouts import Arrays
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


def _unbalanced(v: Array, e: Array) -> Array:
    """The columns of 2ᵉ V, each scaled to have its largest entry near 1."""
    e = e[:, None]
    reach = jnp.where(
        v == 0, e.min(0) + limit(v.dtype, lambda f: f.minexp), exponent(magnitude(v)) + e
    )
    return ldexp(v, e - reach.max(0))


def _balanced_eig(a: Array, vectors: bool = True, scale: Array | bool = True) -> tuple[Array, ...]:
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


def _eig(a: Array) -> tuple[Array, ...]:
    """With balancing; and again without it, where undoing it magnified the vectors' errors."""
    n, e = len(a), unit_exponent(a)
    unit = scaled(a, -e)

    def one_norm(x: Array) -> Array:
        return largest(total(abs(x), core=2))

    def attempt(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        first, pending, best = state
        values, v = _balanced_eig(a, True, scale=first)
        residual = one_norm(matmul(unit.astype(v.dtype), v) - v * scaled(values, -e))
        spoiled = residual > 8 * n * eps(a) * one_norm(unit) * one_norm(v)
        return jnp.bool(False), first & spoiled, select(pending, (values, v), best)

    v = a.astype(jnp.promote_types(a.dtype, jnp.complex64))
    start = jnp.bool(True), jnp.ones(a.shape[2:], bool), (v[0], v)
    return lax.while_loop(lambda state: state[1].any(), attempt, start)[2]


@jax.custom_jvp
def _inverse(v: Array) -> Array:
    n = len(v)
    e = exponent(row_sizes(v))  # balancing can leave rows of very different sizes
    _, rows = triangularize(jnp.concatenate([scaled(v, -e[:, None]), eye(n, n, v)], axis=1), n)
    return scaled(solve_triangular(rows[:, :n], rows[:, n:]), -e)


@_inverse.defjvp
def _inverse_jvp(primals: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    w = _inverse(primals[0])
    return w, -matmul(w, matmul(tangents[0], w))


def _jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """With E the tangent of A and C = V⁻¹ E V: dλ = diag(C) and dV = V (F ∘ C).

    Each column of dV then loses the part that would change the length or the phase of its vector.
    """
    (a,), (values, v), (da,) = args, results, tangents
    w = _inverse(v)
    c = matmul(w, matmul(da.astype(v.dtype), v))
    noise = uncertainty(a.astype(v.dtype), adjoint(w), v, v * values)
    dv = matmul(v, c * over_gaps(values, noise))
    return diagonal(c), dv + v * (phase_drift(v, dv) - total((v.conj() * dv).real, core=2))


def _placeholders(a: Array) -> Sequence[Array]:
    v = a.astype(jnp.promote_types(a.dtype, jnp.complex64))
    return v.diagonal(), v


eig = Operation(_eig, _placeholders, Rule(2, _jvp), tiling=SMALL_STEPS)
eigvals = dataclasses.replace(
    eig, kernel=functools.partial(_balanced_eig, vectors=False), full=_balanced_eig
)
