"""Björck's refinement of x and r together (BIT 7, 1967), with residuals in doubled precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import doubled
from jaxqr._lanes.choices import nan_unless, repair, select
from jaxqr._lanes.doubled import Doubled
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, magnitude, scaled
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.boundary import EXPANDED, Fit, restored
from jaxqr._lstsq.factor import Factor, correction, kept_factor
from jaxqr._lstsq.methods import stiff
from jaxqr._lstsq.problem import Problem

# Each step gains about −log₁₀(κ·eps) digits, so this is enough wherever a step gains two.
_MAX_STEPS = 12
# The corrections need not shrink at every step, only over two.
_PATIENCE = 2


def _step(factor: Factor, x: Array, r: Array) -> tuple[Array, Array]:
    """The changes of x and r, from defects that are found in doubled precision."""
    p = factor.problem
    f = doubled.add(doubled.two_sum(p.b, -r), doubled.inner(adjoint(p.a), -x)).rounded()

    weighted = Doubled(r, jnp.zeros_like(r))
    if p.weights is not None:
        weighted = doubled.product(p.weights[:, None], r)
    g = doubled.inner(p.a, weighted.high)
    if p.ridge is not None:
        g = doubled.add(g, doubled.product(p.ridge, -p.metric(x)))

    def h() -> Array:
        high, low = doubled.inner(p.a, factor.dual(x))
        return (high - p.metric(x)) + low

    dx = correction(factor, f, g.rounded() + inner(p.a, weighted.low), h)
    return dx, f - matmul(p.a, dx)


class _State(NamedTuple):
    step: Array
    current: tuple[Array, Array]
    best: tuple[Array, Array]
    best_error: Array
    patience: Array


def _refine(factor: Factor, x: Array) -> tuple[Array, Array]:
    """A better x and its residual.

    The size of a correction estimates the error of the iterate that it was computed at. An iterate
    replaces the best so far only if that estimate has halved or reached the rounding of x, so a
    refinement that does not converge returns the x it was given.
    """

    def step(state: _State) -> _State:
        x, r = state.current
        dx, dr = _step(factor, x, r)
        error, size = (largest(magnitude(v), core=2) for v in (dx, x))
        better = (state.patience > 0) & ((2 * error < state.best_error) | (error <= eps(x) * size))
        settled = (x + dx == x).all(0) | ~jnp.isfinite(error)
        return _State(
            state.step + 1,
            (x + dx, r + dr),
            *select(better, ((x, r + dr), error), (state.best, state.best_error)),
            jnp.where(settled, 0, jnp.where(better, _PATIENCE, state.patience - 1)),
        )

    first, shape = (x, factor.residual(x)), x.shape[1:]
    error, patience = jnp.full(shape, jnp.inf, x.real.dtype), jnp.full(shape, _PATIENCE, jnp.int32)
    start = _State(jnp.int32(0), first, first, error, patience)
    return lax.while_loop(
        lambda s: (s.step < _MAX_STEPS) & (s.patience > 0).any(), step, start
    ).best


def refined(given: Problem, found: Fit, any_rank: bool, may_be_stiff: bool = False) -> Fit:
    """The fit with x and the residuals improved."""
    units, p, x, z = restored(given, found)
    x, r = _refine(kept_factor(p, z, found, any_rank), x)
    residuals = nan_unless(~jnp.isnan(x[0]), given.misfit(scaled(r, units.b)))
    results = units.times_x(x), residuals
    # Corrections through G do not converge if the fit is stiff.
    if may_be_stiff:
        results = repair(found.route == EXPANDED, lambda: stiff.expansion(given, found, 0), results)
    return found._replace(x=results[0], residuals=results[1])
