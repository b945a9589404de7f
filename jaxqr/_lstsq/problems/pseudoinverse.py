"""The pseudoinverse as a matrix. No identity is formed that is larger than A."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, eye, zeros
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import frobenius, norm, scaled, unit_exponent
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._lstsq.boundary import fit
from jaxqr._lstsq.methods import choice, pivoted, svd, truncation
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._qr.rank import cutoff, independence, noise_level
from jaxqr._target.thresholds import FEW_PASSES, is_tall
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.rules import Rule


def _fast(a: Array, rcond: Array | None) -> Attempt:
    m, n = a.shape[:2]
    basis = None if rcond is None else zeros(n, min(m, n), a)
    if m <= n:
        found = choice.first_fit(Problem(a, eye(m, m, a)), rcond)
        return (found.x, found.rank, basis), found.rank >= 0
    if is_tall(m, n):
        (q, r), trusted = cholesky_qr(a)
        z = invert_triangular(r)
        x = outer(z, q)
        trusted &= independence(norm(r, core=2)[:, None] * z) > 8 * noise_level(a)
    else:  # A⁺ is the adjoint of that of a wide matrix
        wide = choice.fastest(n, m)(Problem(adjoint(a), a[:n, :0]))
        x, trusted = adjoint(wide.solution.z), wide.inverse.passes(wide.is_independent)
    if rcond is not None:
        trusted &= frobenius(x * norm(norm(a, core=2))) * cutoff(rcond) < 1
    return (x, jnp.full(trusted.shape, n, jnp.int32), basis), trusted


def _general(a: Array, rcond: Array | None) -> tuple[Array | None, ...]:
    if rcond is not None:
        e = unit_exponent(a)
        u, v, z, rank = svd.truncated(scaled(a, -e), cutoff(rcond))
        return scaled(outer(z, u), -e), rank, v
    p = Problem(a, a[:, :0])
    found = fit(p, None, functools.partial(pivoted.solve, keep_q=True)).unless_failed()
    return Units.of(p).times_z(found.z), found.rank, None


def _placeholders(a: Array, rcond: Array | None) -> tuple[Array | None, ...]:
    return a.T, jnp.int32(0), None if rcond is None else a.T[:, : min(a.shape)]


def _jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """The formula for `lstsq` with b = I, grouped so that no product is larger than A."""
    (a, *_), (x, rank, *_), (da, *_) = args, results, tangents
    if len(a) < len(x):
        return (adjoint(_jvp([adjoint(a)], [adjoint(x), rank], [adjoint(da)])[0]),)
    e = unit_exponent(a)
    a, da, x = scaled(a, -e), scaled(da, -e), scaled(x, e)
    moved = matmul(x, da)
    outside = jnp.where(rank < len(a), adjoint(da) - matmul(inner(da, a), x), 0)
    turned = adjoint(moved) - matmul(matmul(x, a), adjoint(moved))
    dx = matmul(jnp.where(rank < len(x), turned, 0) - moved, x) + matmul(outer(x, x), outside)
    return (scaled(dx, -e),)


def _truncated(a: Array, v: Array, kept: Array, order: int) -> Array:
    e = unit_exponent(a)
    p = Problem(scaled(a, -e), a[:, :0])
    y, t = truncation.by_svd(p, v, v, kept, order)
    return scaled(truncation.solve(p, y, t, adjoint(matmul(p.a, t)), kept, order), -e)


def pinv(a: Array, rcond: Array | None) -> Array:
    rule = Rule(1, _jvp) if rcond is None else truncation.rule_with_cut(_jvp, _truncated)
    operation = Operation(_general, _placeholders, rule, _fast, tiling=FEW_PASSES)
    return operation(a, lax.stop_gradient(rcond), wanted=(0,))[0]
