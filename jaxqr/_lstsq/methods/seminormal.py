"""The fast method for many rows: corrected semi-normal equations (Björck, 1987), unscaled.

It makes a few passes over A, all of them products. Z comes from the Gram matrix of A or, while that
is too ill conditioned, of A Z. Unless the columns are nearly orthogonal, x = Z Zᴴ Aᴴ b is then
corrected until it is as accurate as Householder QR would make it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import branch, nan_unless, repeat
from jaxqr._lanes.indexing import diagonal, eye, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, squared_lengths
from jaxqr._lanes.sums import some
from jaxqr._lstsq.methods.full_rank import Candidate
from jaxqr._lstsq.methods.solution import Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky_qr import ACCURATE, MAX_STEPS, GramFactor
from jaxqr._qr.rank import Probed, independence

# A correction shrinks the error at least fourfold in a trusted problem, and usually far more.
_MAX_CORRECTIONS = 12


class _Preconditioner(NamedTuple):
    """A matrix Z for which A Z has nearly orthonormal columns."""

    z: Array
    lengths: Array  # the norms of the columns of A
    condition: Array  # the condition number of A with its columns at unit length
    amplification: Array  # `GramFactor.amplification` in the step that gave Z

    @property
    def inexact(self) -> Array:
        """Whether Z Zᴴ Aᴴ b is less accurate than Householder QR would make it."""
        return jnp.maximum(self.amplification, self.condition) >= ACCURATE

    @property
    def excess(self) -> Array:
        """The error left in x after one correction, as a multiple of Householder QR's error.

        It allows for a Gram matrix that is off by 8·eps.
        """
        return 64 * self.amplification**1.5 * eps(self.z)


def _resolution(p: Problem) -> float:
    return max(4 * noise(p), 64 * eps(p.a))


def _precondition(p: Problem, is_rough: Callable[[_Preconditioner], Array]) -> _Preconditioner:
    """Improve Z by Cholesky factors while it ``is_rough``, unless A turns out singular."""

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


def _candidate(p: Problem, x: Array, found: _Preconditioner, usable: Array) -> Candidate:
    solution = Solution(x, found.z, jnp.int32(len(x)), found.inexact)
    return Candidate(solution, Probed(found.z), nan_unless(usable, found.lengths), _resolution(p))


def invert(p: Problem) -> Candidate:
    """Find a Z that is as accurate as Householder QR would make it, and leave x at zero."""
    found = _precondition(p, lambda s: s.amplification >= ACCURATE)
    x = zeros(len(found.z), p.b.shape[1], found.z)
    return _candidate(p, x, found, found.amplification < ACCURATE)


def solve(p: Problem) -> Candidate:
    z, lengths, condition, amplification = found = _precondition(p, lambda s: s.excess >= 1)
    usable, u = (found.excess < 1) & (condition * _resolution(p) < 1), eps(z)
    rate = 16 * u * (amplification + condition)  # at which the error shrinks

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, r = state[0], p.residual(state[0])
        # Rounding in Aᴴ r reaches x magnified by κ², and in (A Z)ᴴ r only by κ.
        slope = branch(
            64 * condition**3 * u >= 1,
            lambda: p._replace(a=matmul(p.a, z)).correlate(r),
            lambda: inner(z, p.correlate(r)),
        )
        y = slope if p.ridge is None else slope - inner(z, p.penalty(x))
        x += matmul(z, y)
        # ‖A dx‖, beside what rounding A alone would do to A x.
        moved, size = (jnp.sqrt(squared_lengths(v)) for v in (y, lengths[:, None] * x))
        rounding = u * (size + condition * jnp.sqrt(p.misfit(r)))
        return x, jnp.maximum(rate, u**0.5) * moved > rounding

    x = matmul(z, inner(z, p.correlate(p.b)))
    start = x, jnp.broadcast_to(usable & found.inexact, x.shape[1:])
    x, pending = repeat(correct, start, lambda state: state[1], _MAX_CORRECTIONS)
    return _candidate(p, x, found, usable & ~some(pending))
