"""A = V Λ Vᴴ for the Hermitian part of A: the choice of method, and the derivative."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import diagonal, eye, hermitian_part
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, is_finite, scaled
from jaxqr._qr.householder import multiply_q
from jaxqr._spectral.conventions import phase_drift, prepare, standard_phases
from jaxqr._spectral.gaps import over_gaps, value_noise
from jaxqr._spectral.symmetric import jacobi
from jaxqr._spectral.symmetric.divide import tridiagonal_eigh
from jaxqr._spectral.symmetric.tridiagonal import diagonalize_tridiagonal, tridiagonalize
from jaxqr._target import thresholds
from jaxqr._transform import foreign
from jaxqr._transform.foreign import Routine
from jaxqr._transform.layouts import Arrays
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


def _by_tridiagonal(a: Array, vectors: bool, method: str) -> tuple[Array, Array, Array]:
    """Diagonalise by way of a tridiagonal matrix.

    The large rows go first: only then does a graded matrix keep its small eigenvalues.
    """
    n, place = len(a), places(-column_sizes(a))
    d, hs = tridiagonalize(unpermute(unpermute(a, place), place, 1))
    if method == "auto" and thresholds.is_large(n, n):
        values, v, converged = tridiagonal_eigh(d, hs.beta, vectors)
    else:
        values, v, converged = diagonalize_tridiagonal(d, hs.beta, eye(n * vectors, n, a.real))
    v = v.astype(a.dtype)
    return values, permute(multiply_q(hs, v), place) if vectors else v, converged


def _ascending(values: Array, v: Array) -> tuple[Array, Array]:
    place = places(values)
    return unpermute(values, place), unpermute(v, place, 1)


def by_routine(kernel: Routine, a: Array) -> tuple[Array, Array, Array]:
    """The results of `diagonalize`, from a caller's routine."""
    values, v = foreign.call(kernel, a, {"eigenvalues": a[0].real, "eigenvectors": a})
    return *_ascending(values, v), is_finite(values[:, None], v)


def diagonalize(a: Array, vectors: bool, method: str) -> tuple[Array, Array, Array]:
    """For a Hermitian A at a safe scale: its ascending values, its vectors, and where they hold."""
    n = len(a)
    by_jacobi = method == "auto" and n <= thresholds.JACOBI_ORDER
    if by_jacobi and a.ndim > 2 and 1 < n <= thresholds.UNROLLED_STEPS:
        return jacobi.entry_by_entry(a, vectors)
    if n == 1:
        return a[0].real, jnp.ones_like(a), jnp.ones(a.shape[2:], bool)
    if by_jacobi:
        values, v, converged = jacobi.in_rounds(a, vectors)
    else:
        values, v, converged = _by_tridiagonal(a, vectors, method)
    return *_ascending(values, v), converged


def _in_standard_form(solve: Callable[[Array], Any], a: Array, vectors: bool) -> Arrays:
    """Run ``solve`` on the Hermitian part of A at a safe scale, and fix the phases."""
    a, e, finite = prepare(a)
    values, v, converged = solve(hermitian_part(a))
    results = (scaled(values, e), standard_phases(v)[0]) if vectors else (scaled(values, e),)
    return nan_unless(finite & converged, results)


def _eigh(a: Array, vectors: bool = True, method: str = "auto") -> Arrays:
    return _in_standard_form(lambda h: diagonalize(h, vectors, method), a, vectors)


def _jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """With E the tangent of A and C = Vᴴ E V: dλ = diag(C) and dV = V (F ∘ C)."""
    (a,), (values, v), (da,) = args, results, tangents
    c = inner(v, matmul(da, v))
    noise = value_noise(hermitian_part(a), v, v, values)
    dv = matmul(v, hermitian_part(c) * over_gaps(values, noise))
    return diagonal(c).real, dv + v * phase_drift(v, dv)


def _placeholders(a: Array, **options: Any) -> Sequence[Array]:
    return a.diagonal().real, a


_RULE = Rule(2, _jvp)
_eigh_op = Operation(_eigh, _placeholders, _RULE)
eigvalsh = dataclasses.replace(_eigh_op, kernel=functools.partial(_eigh, vectors=False), full=_eigh)


def eigh(a: Array, method: str = "auto", kernel: Routine | None = None) -> Arrays:
    """The eigenvalues and vectors of one matrix, by our ``method`` or by a caller's routine."""
    if kernel is None or a.size == 0:
        return _eigh_op(a, method=method)
    solve = functools.partial(by_routine, kernel)
    return foreign.with_rule(_RULE, lambda a: _in_standard_form(solve, a, True), a)
