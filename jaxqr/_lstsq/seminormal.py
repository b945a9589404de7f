"""The fast method for many rows: corrected semi-normal equations (Björck, 1987), unscaled.

It makes a few passes over A, all of them products. Z comes from the Gram matrix of A or, while that
is too ill conditioned, of A Z. Unless the columns are nearly orthogonal, x = Z Zᴴ Aᴴ b is then
corrected until it is as accurate as Householder QR would make it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import branch, repair, repeat
from jaxqr._lanes.indexing import diagonal, eye, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, real_inner, squared_lengths
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solution import Solution, at_full_rank, is_regular, noise
from jaxqr._qr.cholesky_qr import ACCURATE, MAX_STEPS, GramFactor
from jaxqr._qr.rank import independence

# A correction shrinks the error at least fourfold in a trusted problem, and usually far more.
_MAX_CORRECTIONS = 12


class _Preconditioner(NamedTuple):
    z: Array
    lengths: Array  # of the columns of A
    condition: Array  # κ, were they all 1
    amplification: Array  # of the last `GramFactor`

    @property
    def excess(self) -> Array:
        """The error of G, up to 8·eps, as one correction leaves it in x, over Householder's."""
        return 64 * self.amplification**1.5 * eps(self.z)


def _resolution(p: Problem) -> float:
    return max(4 * noise(p), 64 * eps(p.a))


def _precondition(p: Problem, is_rough: Callable[[_Preconditioner], Array]) -> _Preconditioner:
    def step(count: Array, last: _Preconditioner) -> _Preconditioner:
        gram = lax.cond(count == 0, lambda: p.gram(), lambda: p.gram(last.z))
        _, z, amplification = GramFactor.of(gram)
        z = matmul(last.z, z)
        lengths = jnp.where(count == 0, jnp.sqrt(diagonal(gram).real), last.lengths)
        return _Preconditioner(z, lengths, 1 / independence(lengths[:, None] * z), amplification)

    z = eye(p.a.shape[1], p.a.shape[1], p.a)
    start = _Preconditioner(z, z[0].real, z[0, 0].real, z[0, 0].real * jnp.inf)
    return repeat(
        step, start, lambda s: is_rough(s) & (s.condition * _resolution(p) < 1), MAX_STEPS
    )


def invert(p: Problem, rcond: Array | None) -> Solution:
    """Z as accurate as Householder QR would make it, and no x."""
    z, lengths, _, amplification = _precondition(p, lambda s: s.amplification >= ACCURATE)
    usable = (amplification < ACCURATE) & is_regular(p, rcond, z, lengths, _resolution(p))
    return at_full_rank(zeros(len(z), p.b.shape[1], z), z, z, lengths, usable)


def solve(p: Problem, rcond: Array | None) -> Solution:
    z, lengths, condition, amplification = found = _precondition(p, lambda s: s.excess >= 1)
    usable, u = (found.excess < 1) & is_regular(p, rcond, z, lengths, _resolution(p)), eps(z)
    rate = 16 * u * (amplification + condition)  # at which the error shrinks

    def correct(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, r = state[0], p.residual(state[0])
        # Rounding in Aᴴ r reaches x magnified by κ², and in (A Z)ᴴ r only by κ.
        slope = branch(
            64 * condition**3 * u >= 1,
            lambda: p._replace(a=matmul(p.a, z)).correlate(r),
            lambda: inner(z, p.correlate(r)),
        )
        y = slope if p.ridge is None else slope - inner(z, p.penalty(x))
        dx = matmul(z, y)
        gain = real_inner(y, slope) + real_inner(dx, p.penalty(x + dx))
        misfit = jnp.maximum(p.misfit(r) - gain, 0)
        # ‖A dx‖, beside what rounding A alone would do to A x.
        moved, size = (jnp.sqrt(squared_lengths(v)) for v in (y, lengths[:, None] * (x + dx)))
        rounding = u * (size + condition * jnp.sqrt(misfit))
        return x + dx, misfit, jnp.maximum(rate, u**0.5) * moved > rounding

    x = matmul(z, inner(z, p.correlate(p.b)))
    inexact = jnp.maximum(amplification, condition) >= ACCURATE
    start = x, x[0].real, jnp.broadcast_to(usable & inexact, x.shape[1:])
    x, misfit, pending = repeat(correct, start, lambda state: state[2], _MAX_CORRECTIONS)
    misfit = repair(~inexact, lambda: p.misfit(p.residual(x)), misfit)
    solution = at_full_rank(x, z, z, lengths, usable & ~largest(pending))
    return solution._replace(misfit=misfit, inexact=inexact)
