"""A V = B V Λ with Vᴴ B V = I, for the Hermitian parts of A and of a positive definite B.

With B = Rᴴ R and Z = R⁻¹, these are the eigenvalues of Zᴴ A Z, and V is Z times its eigenvectors.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import diagonal, hermitian_part
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import uncertainty
from jaxqr._lanes.scaling import divide, eps, exponent, frobenius, scaled, to_unit
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.cholesky import cholesky
from jaxqr._spectral.conventions import phase_drift, prepare, standard_phases
from jaxqr._spectral.gaps import over_gaps, value_noise
from jaxqr._spectral.symmetric import eigh as standard
from jaxqr._target.fusion import stored
from jaxqr._transform import foreign
from jaxqr._transform.foreign import Routine
from jaxqr._transform.layouts import Arrays
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule

# With a unit diagonal, a singular B can be rounded to one whose least eigenvalue is this many eps.
_ROUNDED_ZERO = 2


def _even_exponents(b: Array) -> Array:
    """The exponents by which to divide each row and column of B, to bring its diagonal near 1."""
    return stored(exponent(abs(diagonal(b).real)) >> 1)


def _evened(y: Array, e: Array) -> Array:
    """Y with row i and column i each divided by 2^e[i]."""
    return stored(scaled(scaled(y, -e), -e[:, None]))


def _reduced(diagonalize: Callable[[Array], Any], vectors: bool, a: Array, b: Array) -> Arrays:
    """Run ``diagonalize`` on Zᴴ A Z at a safe scale, and fix the phases."""
    e = _even_exponents(b)
    (a, size, finite), b = prepare(_evened(a, e)), hermitian_part(_evened(b, e))
    z = stored(invert_triangular(cholesky(b)))
    spread = frobenius(jnp.sqrt(diagonal(b).real)[:, None] * z)
    definite = _ROUNDED_ZERO * eps(b) * spread**2 < 1
    c = jnp.where(definite, inner(z, matmul(a, z)), 0)
    values, w, converged = diagonalize(stored(hermitian_part(c)))
    results = [scaled(values, size)]
    if vectors:
        v = stored(scaled(matmul(z, stored(w)), -e[:, None]))
        factors = to_unit(v, core=2)  # phases are fixed for vectors of about unit length
        results.append(divide(standard_phases(v * factors)[0], factors))
    return nan_unless(finite & definite & converged, results)


def _eigh(a: Array, b: Array, vectors: bool = True, method: str = "auto") -> Arrays:
    return _reduced(lambda h: standard.diagonalize(h, vectors, method), vectors, a, b)


def _jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """With C = Vᴴ dA V and M = Vᴴ dB V, let Hᵢⱼ = Cᵢⱼ − Mᵢⱼ (λᵢ + λⱼ)/2.

    Then dλ = diag(H) and dV = V (F ∘ H − M/2), whose last term needs no gap.
    """
    (a, b), (values, v) = map(hermitian_part, args), results
    c, m = (hermitian_part(inner(v, matmul(d, v))) for d in tangents)
    h = c - m * (values / 2 + values[:, None] / 2)
    e = _even_exponents(b)
    a, b, w = _evened(a, e), _evened(b, e), scaled(v, e[:, None])
    image = matmul(b, w)
    noise = value_noise(a, w, w, values, image) + abs(values) * uncertainty(b, w, w, image)
    dv = matmul(v, h * over_gaps(values, noise) - m / 2)
    factors = to_unit(v, core=2)
    return diagonal(h).real, dv + v * phase_drift(v * factors, dv * factors)


_RULE = Rule(2, _jvp)
_eigh_op = Operation(_eigh, lambda a, b, **options: (a.diagonal().real, a), _RULE)
eigvalsh = dataclasses.replace(_eigh_op, kernel=functools.partial(_eigh, vectors=False), full=_eigh)


def eigh(a: Array, b: Array, method: str, kernel: Routine | None) -> Arrays:
    """The eigenvalues and vectors of one pair, by our ``method`` or by a caller's routine."""
    if kernel is None or a.size == 0:
        return _eigh_op(a, b, method=method)
    diagonalize = functools.partial(standard.by_routine, kernel)
    return foreign.with_rule(_RULE, functools.partial(_reduced, diagonalize, True), a, b)
