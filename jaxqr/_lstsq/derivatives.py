"""The derivative of a least-squares solution: one rule for all methods, shapes and ranks.

Differentiate Aᴴ W r = λ x, with r = b − A x, and the condition x = Aᴴ y that makes x shortest. At
constant rank that gives the formula of Golub and Pereyra (SIAM J. Numer. Anal. 10, 1973):

    dx = A⁺ (db − E x) + G⁺ (Eᴴ W r + Aᴴ dW r − dλ x) + (I − A⁺A) Eᴴ y

E is the tangent of A, and G = Aᴴ W A + λ I. No square root of W or λ appears, so both may be zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, transpose
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import ldexp, real_inner, scaled, squared, unit_exponent
from jaxqr._lanes.shards import Shards
from jaxqr._lanes.sums import total
from jaxqr._lanes.thresholds import tries_gram_matrix
from jaxqr._lstsq.fit import Fit
from jaxqr._lstsq.inverse import GramInverse, Inverse, kept_inverse
from jaxqr._lstsq.problem import Data, Problem, Units
from jaxqr._lstsq.solvers import solve_tall
from jaxqr._transform.operation import Rule

MakeInverse = Callable[[Problem, Array, Array, Array | None], Inverse]


class _Point(NamedTuple):
    """Where the derivative is taken. ``scale`` brings data into the units of the rest."""

    units: Units
    scale: Callable[[Data], Data]
    inverse: Inverse
    x: Array
    r: Array


def _jvp(point: _Point, tangents: Any) -> tuple[Array, Array]:
    units, scale, inverse, x, r = point
    p, d = inverse.problem, scale(tangents[0])
    f = d.b - matmul(d.a, x)
    g = inner(d.a, p.weigh(r))
    d_sum = 2 * real_inner(p.weigh(r), f)
    if d.weights is not None:
        g += inner(p.a, d.weights[:, None] * r)
        d_sum += real_inner(r, d.weights[:, None] * r)
    g, d_sum = p.shards.sum(g), p.shards.sum(d_sum)
    dx = inverse.solve(f) + inverse.gram(g) + inverse.null(p.shards.inner(d.a, inverse.dual(x)))
    if d.ridge is not None:
        dx -= d.ridge * inverse.shrinkage(x, r)
        d_sum -= 2 * real_inner(p.penalty(x), dx)
    return ldexp(dx, units.x), ldexp(d_sum, 2 * units.root_residuals)


def _vjp(point: _Point, cotangents: Sequence[Array]) -> Data:
    units, scale, inverse, x, r = point
    p = inverse.problem
    # Each device holds a share of the cotangent of whatever they all have a copy of.
    x_bar, sum_bar = map(p.shards.sum, cotangents)
    sum_bar = ldexp(sum_bar, 2 * units.root_residuals)
    x_bar = ldexp(x_bar, units.x) - 2 * sum_bar * p.penalty(x)
    g_bar = inverse.gram(x_bar)
    b_bar = inverse.solve_adjoint(x_bar) + 2 * sum_bar * p.weigh(r)
    left = jnp.concatenate([-b_bar, p.weigh(r), inverse.dual(x)], axis=1)
    right = jnp.concatenate([x, g_bar, inverse.null(x_bar)], axis=1)
    weights_bar = ridge_bar = None
    if p.weights is not None:
        terms = (r.conj() * matmul(p.a, g_bar)).real + sum_bar * squared(r)
        weights_bar = total(transpose(terms), core=2)
    if p.ridge is not None:
        ridge_bar = -total(real_inner(x_bar, inverse.shrinkage(x, r))) / p.shards.devices
    return scale(Data(outer(left, right), b_bar, weights_bar, ridge_bar))


def _evaluate(
    formula: Callable[[_Point, Any], Any],
    make_inverse: MakeInverse,
    shards: Shards,
    args: Any,
    results: Sequence[Array],
    linear: Any,
) -> Any:
    data, fit = args[0], Fit(*results)
    units, tall = fit.units, tries_gram_matrix(*data.a.shape[:2])

    def at(scale_a: bool) -> Any:
        problem = units.problem(data, shards, scale_a)
        inverse = make_inverse(problem, fit.z, fit.rank, fit.rough if tall else None)
        x, scale = ldexp(fit.x, -units.x), functools.partial(units.scale, scale_a=scale_a)
        return formula(_Point(units, scale, inverse, x, inverse.residual(x)), linear)

    # The route for tall matrices does not scale A, and a copy would cost as much as the rule.
    return lax.cond(units.a.any(), lambda: at(True), lambda: at(False)) if tall else at(True)


@jax.custom_jvp
def _tied(problem: Problem, z: Array, deficient: Array) -> Array:
    """Z, with a tangent that gives Z Zᴴ the derivative of G⁺."""
    return z


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, z, deficient = primals
    z = _tied(problem, z, deficient)
    inverse = GramInverse(problem, z, deficient)

    def d_normal(x: Array) -> Array:
        return jax.jvp(lambda p: p.normal(x), (problem,), (tangents[0],))[1]

    return z, inverse.null(d_normal(inverse.gram(problem.metric(z)))) - inverse.gram(
        d_normal(z)
    ) / 2


def _smooth_inverse(problem: Problem, z: Array, rank: Array, rough: Array | None) -> Inverse:
    """The pseudoinverse as a differentiable function of the problem, for higher derivatives."""
    if problem.is_wide and problem.ridge is not None:
        _, z, rank = solve_tall(lax.stop_gradient(problem), None, "auto")
    deficient = rank < len(z)
    return GramInverse(problem, _tied(problem, z, deficient), deficient, rough)


def lstsq_rule(shards: Shards) -> Rule:
    def rule(make_inverse: MakeInverse, again: Rule | None = None) -> Rule:
        jvp, vjp = (functools.partial(_evaluate, f, make_inverse, shards) for f in (_jvp, _vjp))
        return Rule(2, jvp, vjp, again)

    return rule(kept_inverse, again=rule(_smooth_inverse))


def pinv_jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """The same formula with b = I, grouped so that nothing m by m is formed."""
    (a, *_), (x, rank), (da, *_) = args, results, tangents
    if len(a) < len(x):
        return (adjoint(pinv_jvp([adjoint(a)], [adjoint(x), rank], [adjoint(da)])[0]),)
    e = unit_exponent(a)
    a, da, x = scaled(a, -e), scaled(da, -e), scaled(x, e)
    moved = matmul(x, da)
    outside = jnp.where(rank < len(a), adjoint(da) - matmul(inner(da, a), x), 0)
    turned = adjoint(moved) - matmul(matmul(x, a), adjoint(moved))
    dx = matmul(jnp.where(rank < len(x), turned, 0) - moved, x) + matmul(outer(x, x), outside)
    return (scaled(dx, -e),)
