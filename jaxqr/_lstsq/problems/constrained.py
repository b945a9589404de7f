"""Least squares subject to C x = d, by updating a relaxed fit (Björck, 1996, section 5.1).

The constraints first join A as ordinary rows, which changes nothing where they hold. Any method can
solve that, and finds the rank of the two stacked. It also gives X, the change of x for each change
of their right-hand side, and the answer is the point along X at which they hold exactly.

The reduction of C is a fixed linear map, and all else is a fit or a product. So every derivative
follows from the rule of `lstsq`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, with_diagonal, zeros
from jaxqr._lanes.products import matmul
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import (
    column_sizes,
    divide,
    eps,
    exponent,
    magnitude,
    nonzero,
    norm,
    scaled,
)
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.plan import Plan
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems.elimination import Eliminated, eliminate
from jaxqr._lstsq.solve import fitted, lstsq, solved
from jaxqr._qr.rank import noise_level
from jaxqr._qr.rowwise import CANCELLED
from jaxqr._target.floats import limit
from jaxqr._transform.placement import placed_alike

# Constraints that depend on each other may disagree by this many times the noise in their rank.
_DISAGREEMENT = 16


def _in_range(p: Problem) -> Problem:
    """The same problem, with room for the sizes of A and of its inverse to change by 1/eps²."""
    size = largest(column_sizes(lax.stop_gradient(p).without_unused_rows().a))
    e = exponent(size if p.ridge is None else jnp.fmax(size, jnp.sqrt(lax.stop_gradient(p.ridge))))
    most = limit(p.a.dtype, lambda f: f.maxexp - 2 * f.nmant)
    shift = jnp.clip(e, -most, most) - e
    ridge = None if p.ridge is None else scaled(p.ridge, 2 * shift)
    return p._replace(a=scaled(p.a, shift), b=scaled(p.b, shift), ridge=ridge)


def _units(p: Problem) -> tuple[Array, Array]:
    """The lengths of the columns if the largest weight were 1, and that weight."""
    p = lax.stop_gradient(p).without_unused_rows()
    heaviest = jnp.ones((), p.a.real.dtype)
    if p.weights is not None:
        heaviest = nonzero(largest(p.weights))
        p = p._replace(weights=p.weights / heaviest)
    lengths = norm(p.whiten(p.a), core=2)
    if p.ridge is not None:
        lengths = jnp.hypot(lengths, (jnp.sqrt(p.ridge) / jnp.sqrt(heaviest)).astype(p.ridge.dtype))
    shortest = jnp.min(lengths, where=lengths > 0, initial=jnp.inf)
    return jnp.where(lengths > 0, lengths, jnp.where(shortest < jnp.inf, shortest, 1)), heaviest


def _relaxed(
    p: Problem, r: Array, y: Array, kept: Array, weight: Array, method: str
) -> tuple[Array, Array, Array]:
    """Fit with R x = y as extra rows. Returns x, its slope X in y, and the rank."""
    (q, n), k = r.shape, y.shape[1]
    slack = q if q + len(p.a) < n else 0  # a wide matrix would lose its full rank by a zero row
    own = with_diagonal(zeros(q, slack, r), jnp.where(kept, 0, largest(magnitude(r).ravel())))
    a = jnp.block([[r, own], [p.a, zeros(len(p.a), slack, r)]])
    b = jnp.block([[y, with_diagonal(zeros(q, q, y), 1)], [p.b, zeros(len(p.a), q, y)]])
    weights = None if p.weights is None else jnp.concatenate([jnp.full(q, weight), p.weights])
    counted = (
        None if p.counted is None else jnp.concatenate([jnp.ones(q, p.counted.dtype), p.counted])
    )
    relaxed = Problem.of(a, b, weights, p.ridge)._replace(counted=counted)
    x, rank = fitted(relaxed, None, Plan.of(relaxed, None, method), "x", "rank")
    rank = jnp.minimum(rank - (own != 0).sum(dtype=rank.dtype), n)
    return x[:n, :k], x[:n, k:], rank


def _reach(p: Problem, units: Array, heaviest: Array) -> Array:
    """For each column of b, the size of an x that A could need to match it. It errs low."""
    p = lax.stop_gradient(p).without_unused_rows()
    p = p if p.weights is None else p._replace(weights=p.weights / heaviest)
    reach = norm(p.whiten(p.b), core=2) / largest(units)
    return jnp.where(p.a.any() & jnp.isfinite(reach / eps(reach)), reach, 0)


def _agree(found: Eliminated, c: Array, d: Array, x: Array, reach: Array) -> Array:
    """Whether the constraints that were dropped say the same as the others.

    In an iteration that has converged, d and x are both rounding error. So they are judged beside
    the `_reach` of b too.
    """
    c, d, x = lax.stop_gradient((c, d, x))
    noise, sizes = noise_level(c, len(c)), magnitude(found.dependencies)
    sizes += noise * sizes.max(1, keepdims=True) * (magnitude(c) > 0).any(1)
    allowed = matmul(sizes, magnitude(d) + matmul(magnitude(c), magnitude(x) + reach))
    defect = matmul(found.dependencies, d - matmul(c, x))
    return (magnitude(defect) <= _DISAGREEMENT * noise * allowed).all(0)


def _misfit(p: Problem, x: Array) -> Array:
    p = p.without_missing_data()
    r = p.residual(x)
    if p.weights is not None and len(r) > 0:
        # The rounding error of a heavy row would outweigh the light ones.
        heavy = p.weights * eps(r) > p.extreme_weights()[1]
        terms = magnitude(p.b) + matmul(magnitude(p.a), magnitude(x))
        r = jnp.where(heavy[:, None] & (magnitude(r) <= CANCELLED * eps(r) * terms), 0, r)
    return p.misfit(r)


def constrained(given: Problem, c: Array, d: Array, method: str) -> Sequence[Array]:
    (given, d), c = placed_alike((given.with_as_many_sides(d), c))
    if len(c) == 0:
        return solved(given, None, method)
    given = given if given.mask is None else given.without_unused_rows()
    p = _in_range(given)
    units, heaviest = _units(p)
    rows = -exponent(column_sizes(lax.stop_gradient(c).T))[:, None]
    c, d = scaled(c, rows), scaled(d, rows)
    found = eliminate(lax.stop_gradient(c), units)
    moved, y = found.reduce(change(c)), found.reduce(d)
    r = found.r + moved

    x, responses, rank = _relaxed(p, r, y, found.kept, heaviest, method)
    gains = jnp.where(found.kept[:, None], matmul(r, responses), eye(len(r), len(r), r))
    gains, gaps = (divide(m, found.pivots[:, None]) for m in (gains, y - matmul(r, x)))
    shifts, _, solvable = lstsq(gains, gaps, method="qr")
    x += matmul(responses, shifts)

    # Solving for the basic variables last makes each constraint hold to its own rounding error.
    free = jnp.where(found.basic[:, None], 0, x)
    x = free + matmul(found.inverse, y - matmul(found.r, free) - matmul(moved, x))
    known = jnp.where(_agree(found, c, d, x, _reach(p, units, heaviest)), 1, jnp.nan)
    rank = jnp.where(jnp.minimum(rank, solvable) < 0, -1, rank)
    return known * x, known * _misfit(given, x), rank
