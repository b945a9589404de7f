"""The solution near a problem whose rank was cut by an explicit rcond, for its derivatives.

What was cut off need not be negligible. With G = Aᴴ W A + λ I, both kinds of cut give

    x = Y (Tᴴ G Y)⁻¹ Tᴴ Aᴴ W b,    where Y spans the range of G T.

For pivoted QR, T spans the coordinates of the columns that were kept, and does not move. For the
SVD, T = Y spans the kept right singular vectors, which turn towards each of the others at a rate
of 1 / (σᵢ² − σⱼ²). No other gap appears.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import eye, index, transpose
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change, reciprocal
from jaxqr._lanes.scaling import column_sizes, eps, ldexp, nonzero, norm, normalized
from jaxqr._lanes.sums import total
from jaxqr._lstsq.boundary import EXPANDED, Fit
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units
from jaxqr._qr.rowwise import sharded_norms
from jaxqr._transform.rules import Formula, Rule

# Y and T to some order, from the problem, Z, the basis, and which of its columns were kept.
Spaces = Callable[[Problem, Array, Array, Array, int], tuple[Array, Array]]


def _spanning(p: Problem) -> Problem:
    """The problem whose G has x in its range: for a wide A, the one without the ridge."""
    return p._replace(ridge=None) if p.is_wide else p


def _stretches(p: Problem, x: Array) -> Array:
    """√(xᴴ G x) for each column, with no square formed."""
    p = lax.stop_gradient(p)
    norms = sharded_norms(p.whiten(matmul(p.a, x)), p.shards)
    return norms if p.ridge is None else jnp.hypot(norms, jnp.sqrt(p.ridge) * norm(x, core=2))


def by_svd(p: Problem, z: Array, v: Array, kept: Array, order: int) -> tuple[Array, Array]:
    """Y and T after a cut of the singular values, as functions of the problem to this order.

    Each step turns the kept vectors by the part of G T that leaves their span, and gains an order.
    """
    # From a `widened` problem they come shortened, to nothing if they stand for the ridge alone.
    v = jnp.where(norm(v, core=2) > eps(v) ** 0.5, normalized(v, core=2), 0)
    s = _stretches(_spanning(p), v)
    over_s, inside = jnp.where(kept, reciprocal(s, 0), 0), jnp.where(kept, v, 0)
    ratios = jnp.where(kept[:, None], 0, s[:, None] * over_s)
    resonance = ratios**2 / ((1 - ratios) * (1 + ratios))
    turn = jnp.zeros_like(v)
    for _ in range(order):
        moved = change(_spanning(p).normal((inside + turn) * over_s))
        along = inner(inside, moved)
        defect = moved - matmul(inside + turn, along) - turn * s
        turn += (defect + matmul(v, inner(v, defect) * resonance)) * over_s
    return ((inside + turn) * jnp.where(kept, reciprocal(_stretches(p, v), 0), 0),) * 2


def by_pivots(p: Problem, z: Array, t: Array, kept: Array, order: int) -> tuple[Array, Array]:
    """Y and T after a cut of the pivots, as functions of the problem.

    T is the inverse of the kept block of R. Y starts as Z, and moves as G T does.
    """
    t = jnp.where(kept, t / nonzero(_stretches(_spanning(p), t)), 0)
    if p.is_wide:
        fixed = lax.stop_gradient(p)
        z = matmul(z, fixed.whiten(matmul(fixed.a, t)))
        # T has lost a row if a column of the ridge was among the pivots of a `widened` problem.
        pivots = total((column_sizes(transpose(t)) > 0).astype(jnp.int32))
        z = nan_unless(pivots == total(kept.astype(jnp.int32)), z)
    z = jnp.where(kept, z, 0)
    return z + matmul(change(_spanning(p).normal(t)), inner(t, z)), t


# For each method that can cut the rank.
SPACES: dict[str, Spaces] = {"auto": by_svd, "svd": by_svd, "pivoted": by_pivots}


def projected(p: Problem, y: Array, t: Array) -> Array:
    """Tᴴ G Y."""
    tested = p._replace(a=matmul(p.a, t))
    return tested.correlate(tested.a if y is t else matmul(p.a, y)) + inner(t, p.penalty(y))


def solve(p: Problem, y: Array, t: Array, c: Array, kept: Array, order: int) -> Array:
    """Y (Tᴴ G Y)⁻¹ C. A series inverts that matrix, which is nearly I."""
    k = projected(p, y, t)
    defect, x = jnp.where(kept, eye(len(k), len(k), k), 0) - k, c
    for _ in range(order + 1):
        x = c + matmul(defect, x)
    return matmul(y, x)


def expansion(spaces: Spaces, given: Problem, found: Fit, order: int) -> tuple[Array, Array]:
    """x and the residuals as functions of the problem, right to this order."""
    assert found.basis is not None
    own = Units.of(given)
    units = own.uniform()
    p = units.for_derivative(given)._replace(exponents=None)
    kept = (index(found.basis[0]) < found.rank) & (found.route == EXPANDED)
    y, t = spaces(p, own.to_uniform(found.z), found.basis, kept, order)
    x = solve(p, y, t, p._replace(a=matmul(p.a, t)).correlate(p.b), kept, order)
    return units.times_x(x), ldexp(p.misfit(p.residual(x)), 2 * units.root_misfit)


@functools.cache
def rule_with_cut(usual: Formula, truncated: Callable[..., Array], order: int = 1) -> Rule:
    """For a kernel whose results are a matrix, the rank, and an array V of basis vectors.

    Where something was cut, JAX differentiates ``truncated(args[0], v, kept, order)``.
    """

    def jvp(args: Any, results: Sequence[Array], tangents: Any) -> Any:
        rank, v = results[1:3]
        cut = rank < v.shape[1]
        function = functools.partial(truncated, v=v, kept=cut & (index(v[0]) < rank), order=order)
        return repair(
            cut,
            lambda: (jax.jvp(function, args[:1], tangents[:1])[1],),
            usual(args, results, tangents),
        )

    return Rule(1, jvp, smooth=functools.partial(rule_with_cut, usual, truncated, order + 1))
