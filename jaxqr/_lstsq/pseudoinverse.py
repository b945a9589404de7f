"""The pseudoinverse as a matrix. Nothing m by m is formed for a tall A, nor n by n for a wide one."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import norm, scaled, unit_exponent
from jaxqr._lanes.thresholds import SMALL_SIDE, is_tall
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._lstsq import auto, pivoted, solve
from jaxqr._lstsq.problem import Exponents, Problem
from jaxqr._lstsq.solution import at_full_rank, noise
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._qr.householder import multiply_q
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.rules import Rule


def _fast(a: Array, rcond: Array | None) -> Attempt:
    m, n = a.shape[:2]
    p = Problem(a, eye(m, m if m <= n else 0, a))
    if m <= n:
        found, trusted = solve.fast(p, rcond)
        return (found.x, found.rank), trusted
    if is_tall(m, n):
        (q, r), trusted = cholesky_qr(a)
        z, lengths = invert_triangular(r), norm(r, core=2)
        x = outer(z, q)
    else:  # A⁺ is the adjoint of that of a wide matrix
        found = auto.fastest(n, m)(Problem(adjoint(a), a[:n, :0]), None)
        x, z, lengths, trusted = (
            adjoint(found.z),
            adjoint(found.inverse),
            norm(a, core=2),
            found.rank >= 0,
        )
    rank = at_full_rank(p, rcond, x, z, z, lengths, noise(p)).rank
    return (x, rank), trusted & (rank >= 0)


def _general(a: Array, rcond: Array | None) -> tuple[Array, Array]:
    m, n = a.shape[:2]
    if m <= n:
        found = solve.general(Problem(a, eye(m, m, a)), rcond)
        return found.x, found.rank
    exponents, valid, _ = Exponents.of(Problem(a, a[:, :0]), scale_a=True)
    p = exponents.problem(Problem(a, a[:, :0]))
    z, rank, hs = pivoted.decompose(p, p.a, p.b, rcond)
    x = adjoint(multiply_q(hs, adjoint(z)))
    return nan_unless(valid, scaled(x, -exponents.a[:, None])), rank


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
    _general, lambda a, rcond: (a.T, jnp.int32(0)), Rule(1, _jvp), _fast, lane_side=SMALL_SIDE
)


def pinv(a: Array, rcond: Array | None) -> Array:
    return _pinv(a, lax.stop_gradient(rcond), wanted=(0,))[0]
