"""The fast method for many rows: corrected semi-normal equations (Björck, 1987), unscaled.

It makes a few passes over A, all of them products. Z comes from the Gram matrix of A or, while that
is too ill conditioned, of A Z. Then x = Z Zᴴ Aᴴ b is corrected until it is as good as Householder's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import diagonal, eye
from jaxqr._lanes.products import in_whole_blocks, inner, matmul
from jaxqr._lanes.scaling import eps, real_inner, squared_lengths
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import is_tall
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solution import Solution, at_full_rank, noise
from jaxqr._qr.cholesky_qr import MAX_STEPS, GramFactor
from jaxqr._qr.rank import independence

# A correction shrinks the error at least fourfold in a trusted problem, and usually far more.
_MAX_CORRECTIONS = 12


class _Preconditioner(NamedTuple):
    """Z, the lengths of the columns of A, κ for unit columns, and the last `GramFactor`'s figure."""

    z: Array
    lengths: Array
    condition: Array
    amplification: Array

    @property
    def needs_step(self) -> Array:
        """G is off by up to 8·eps. One correction squares the error, to below Householder's κ·eps."""
        return 64 * self.amplification**1.5 * eps(self.z) >= 1


def _precondition(p: Problem, resolution: float) -> _Preconditioner:
    def pending(found: _Preconditioner) -> Array:
        return found.needs_step & (found.condition * resolution < 1)

    def step(state: tuple[Array, _Preconditioner]) -> tuple[Array, _Preconditioner]:
        count, last = state
        gram = lax.cond(count == 0, lambda: p.gram(), lambda: p.gram(last.z))
        factor = GramFactor.of(gram)
        z = matmul(last.z, factor.z)
        lengths = jnp.where(count == 0, jnp.sqrt(diagonal(gram).real), last.lengths)
        found = _Preconditioner(
            z, lengths, 1 / independence(lengths[:, None] * z), factor.amplification
        )
        return count + 1, select(pending(last), found, last)

    n = p.a.shape[1]
    z = eye(n, n, p.a)
    one = z[0, 0].real
    start = jnp.int32(0), _Preconditioner(z, z[0].real, one, one * jnp.inf)
    return lax.while_loop(lambda s: (s[0] < MAX_STEPS) & pending(s[1]).any(), step, start)[1]


def solve(p: Problem, rcond: Array | None) -> Solution:
    if is_tall(*p.a.shape[:2]):  # once, and not in each loop
        a, b, weights = jax.tree.map(in_whole_blocks, (p.a, p.b, p.weights))
        p = p._replace(a=a, b=b, weights=weights)
    resolution, u = max(4 * noise(p), 64 * eps(p.a)), eps(p.a)
    z, lengths, condition, amplification = found = _precondition(p, resolution)
    x = matmul(z, inner(z, p.correlate(p.b)))
    solution = at_full_rank(p, rcond, x, z, z, lengths, resolution)
    usable = (solution.rank >= 0) & ~found.needs_step & ~jnp.isnan(amplification)
    rate = 16 * u * (amplification + condition)  # at which the error shrinks

    def correct(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, x, misfit, pending = state
        r = p.residual(x)
        slope, before = p.correlate(r), p.misfit(r)
        y = inner(z, slope - p.penalty(x))
        dx = matmul(z, y)
        after = jnp.maximum(before - real_inner(dx, slope + p.penalty(x + dx)), 0)
        # ‖A dx‖, beside what rounding A alone would do to A x.
        moved, size = (jnp.sqrt(squared_lengths(v)) for v in (y, lengths[:, None] * (x + dx)))
        rounding = u * (size + condition * jnp.sqrt(after))
        unsettled = (rate * moved > rounding) | (moved > rounding / jnp.sqrt(u))
        return count + 1, *select(pending, (x + dx, after), (x, misfit)), pending & unsettled

    misfit = jnp.zeros(x.shape[1:], lengths.dtype)
    start = jnp.int32(0), x, misfit, jnp.broadcast_to(usable, misfit.shape)
    _, x, misfit, pending = lax.while_loop(
        lambda s: (s[0] < _MAX_CORRECTIONS) & s[3].any(), correct, start
    )
    rank = jnp.where(usable & ~largest(pending), solution.rank, -1)
    return Solution(x, z, rank, z, misfit, inexact=(amplification >= 4) | (condition >= 4))
