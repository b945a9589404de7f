"""Björck's refinement of x and r together (BIT 7, 1967), with defects in doubled precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import doubled
from jaxqr._lanes.choices import select
from jaxqr._lanes.doubled import Doubled
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import eps, magnitude
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.augmented import Side, System

# Each step gains about −log₁₀(κ·eps) digits, so this is enough wherever a step gains two.
_MAX_STEPS = 12
# The corrections need not shrink at every step, only over two.
_PATIENCE = 2

# r, x, and for a wide A the part of b that is outside its range.
_Point = tuple[Array, Array, Side]


def _exactly(x: Array) -> Doubled:
    return Doubled(x, jnp.zeros_like(x))


def _step(system: System, r: Array, x: Array, outside: Side) -> _Point:
    """The `System.correction` for the defects at this point."""
    p = system.problem

    def less(y: Array, minus: Doubled) -> Array:
        """Aᴴ W y + ``minus``."""
        weighted = _exactly(y) if p.weights is None else doubled.product(p.weights[:, None], y)
        slope = doubled.add(doubled.inner(p.a, weighted.high), minus)
        return slope.rounded() + inner(p.a, weighted.low)

    def times_ridge(y: Array) -> Doubled:
        return _exactly(0 * y) if p.ridge is None else doubled.product(p.ridge, y)

    if outside is None:
        f, pull = doubled.two_sum(p.b, -r), times_ridge(-p.metric(x))
    else:
        f, pull = doubled.add(doubled.two_sum(p.b, -outside), times_ridge(-r)), _exactly(-x)
    defects = doubled.add(f, doubled.inner(adjoint(p.a), -x)).rounded(), -less(r, pull)
    return system.correction(
        *defects, x, outside, lambda y, h: less(y, _exactly(0 * x if h is None else -h))
    )


class _State(NamedTuple):
    step: Array
    current: _Point
    best: _Point
    best_error: Array
    patience: Array


def refined(system: System, r: Array, x: Array, residual: Array) -> tuple[Array, Array, Array]:
    """A better r, x and residual.

    The size of a correction estimates the error of the iterate that it was computed at. An iterate
    replaces the best so far only if that estimate has halved or reached the rounding of x, so a
    refinement that does not converge returns the x it was given.
    """

    def step(state: _State) -> _State:
        x, change = state.current[1], _step(system, *state.current)
        new = jax.tree.map(jnp.add, state.current, change)
        error, size = (largest(magnitude(v), core=2) for v in (change[1], x))
        better = (state.patience > 0) & ((2 * error < state.best_error) | (error <= eps(x) * size))
        settled = (new[1] == x).all(0) | ~jnp.isfinite(error)
        return _State(
            state.step + 1,
            new,
            *select(better, ((new[0], x, new[2]), error), (state.best, state.best_error)),
            jnp.where(settled, 0, jnp.where(better, _PATIENCE, state.patience - 1)),
        )

    first = r, x, residual - system.alpha(r) if system.problem.is_wide else None
    error = jnp.full(x.shape[1:], jnp.inf, x.real.dtype)
    start = _State(jnp.int32(0), first, first, error, jnp.full(error.shape, _PATIENCE, jnp.int32))
    r, x, outside = lax.while_loop(
        lambda s: (s.step < _MAX_STEPS) & (s.patience > 0).any(), step, start
    ).best
    return r, x, system.alpha(r) + (0 if outside is None else outside)
