"""The pseudoinverse as a matrix. No identity is formed that is larger than A."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import frobenius, norm, scaled, unit_exponent
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import FEW_PASSES, is_tall
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._lstsq import auto, pivoted, solve
from jaxqr._lstsq.problem import Exponents, Problem
from jaxqr._lstsq.solution import is_regular, noise
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.rank import cutoff
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.rules import Rule


def _fast(a: Array, rcond: Array | None) -> Attempt:
    m, n = a.shape[:2]
    if m <= n:
        found, trusted = solve.fast(Problem(a, eye(m, m, a)), rcond)
        return (found.x, found.rank), trusted
    if is_tall(m, n):
        (q, r), trusted = cholesky_qr(a)
        p, z = Problem(a, a[:, :0]), invert_triangular(r)
        x, trusted = outer(z, q), trusted & is_regular(p, None, z, norm(r, core=2), 8 * noise(p))
    else:  # A⁺ is the adjoint of that of a wide matrix
        _, z, rank, *_ = auto.fastest(n, m)(Problem(adjoint(a), a[:n, :0]), None)
        x, trusted = adjoint(z), rank >= 0
    if rcond is not None:
        trusted &= frobenius(x * largest(norm(a, core=2))) * cutoff(rcond) < 1
    return (x, jnp.full(trusted.shape, n, jnp.int32)), trusted


def _general(a: Array, rcond: Array | None) -> tuple[Array, Array]:
    m, n = a.shape[:2]
    if m <= n:
        found = solve.general(Problem(a, eye(m, m, a)), rcond)
        return found.x, found.rank
    exponents, valid, _ = Exponents.of(Problem(a, a[:, :0]), scale_a=True)
    p = exponents.problem(Problem(a, a[:, :0]))
    z, rank, hs = pivoted.decompose(p, p.a, p.b, rcond)
    assert p.exponents is not None
    x = scaled(adjoint(multiply_q(hs, adjoint(z))), -p.exponents[:, None])
    return nan_unless(valid, x), rank


def _jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """The formula for `lstsq` with b = I, grouped so that no product is larger than A."""
    (a, *_), (x, rank), (da, *_) = args, results, tangents
    if len(a) < len(x):
        return (adjoint(_jvp([adjoint(a)], [adjoint(x), rank], [adjoint(da)])[0]),)
    e = unit_exponent(a)
    a, da, x = scaled(a, -e), scaled(da, -e), scaled(x, e)
    moved = matmul(x, da)
    outside = jnp.where(rank < len(a), adjoint(da) - matmul(inner(da, a), x), 0)
    turned = adjoint(moved) - matmul(matmul(x, a), adjoint(moved))
    dx = matmul(jnp.where(rank < len(x), turned, 0) - moved, x) + matmul(outer(x, x), outside)
    return (scaled(dx, -e),)


_pinv = Operation(
    _general, lambda a, rcond: (a.T, jnp.int32(0)), Rule(1, _jvp), _fast, tiling=FEW_PASSES
)


def pinv(a: Array, rcond: Array | None) -> Array:
    return _pinv(a, lax.stop_gradient(rcond), wanted=(0,))[0]
