"""The derivative of a least-squares solution: one rule for all methods, shapes and ranks.

Differentiate Aᴴ W r = λ x, with r = b − A x, and the condition x = Aᴴ y that makes x shortest. At
constant rank, dx is the `correction` for the changes in those three equations:

    dx = A⁺ (db − E x) + G⁺ (Eᴴ W r + Aᴴ dW r − dλ x) + (I − A⁺A) Eᴴ y

E is the tangent of A, and G = Aᴴ W A + λ I. No square root of W or λ appears, so both may be zero.
For a tall A of full rank the last term is zero, and is left out.

A truncated or a stiff fit is beyond this formula, and brings a Taylor expansion of its own.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import branch
from jaxqr._lanes.indexing import pad, transpose
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import ldexp, real_inner, squared
from jaxqr._lanes.sums import total
from jaxqr._lstsq.boundary import EXPANDED, SCALED, Fit, restored
from jaxqr._lstsq.factor import Factor, correction, differentiable, kept_factor, root_factor
from jaxqr._lstsq.methods import pivoted
from jaxqr._lstsq.plain import stacked
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units
from jaxqr._target.thresholds import tries_gram_matrix
from jaxqr._transform.rules import Rule

Expansion = Callable[[Problem, Fit, int], tuple[Array, Array]]


class _Point(NamedTuple):
    """Where the derivative is taken: the factored problem, x and its residual, in ``units``."""

    units: Units
    factor: Factor
    x: Array
    r: Array


def _jvp(point: _Point, tangents: Any) -> tuple[Array, Array]:
    units, factor, x, r = point
    p = factor.problem
    d = units.scale(tangents[0]).zero_where(p.missing)
    f = d.residual(x)
    g = inner(d.a, p.weigh(r))
    d_sum = 2 * real_inner(p.weigh(r), f)
    if d.weights is not None:
        g += inner(p.a, d.weigh(r))
        d_sum += real_inner(r, d.weigh(r))
    g, d_sum = p.shards.sum(g), p.shards.sum(d_sum)
    dx = correction(factor, f, g, lambda: p.shards.sum(inner(d.a, factor.dual(x))))
    if d.ridge is not None:
        dx -= d.ridge * factor.shrinkage(x, r)
        d_sum -= 2 * real_inner(p.penalty(x), dx)
    return units.times_x(dx), ldexp(d_sum, 2 * units.root_misfit)


def _vjp(point: _Point, cotangents: Sequence[Array]) -> Problem:
    units, factor, x, r = point
    p = factor.problem
    # Each device holds a share of the cotangent of whatever they all have a copy of.
    x_bar, sum_bar = jax.tree.map(p.shards.sum, cotangents)

    def by_sum_bar(y: Array) -> Array | int:
        """y times the cotangent of the sum of squares, or zero if only x was used."""
        return 0 if sum_bar is None else ldexp(sum_bar, 2 * units.root_misfit) * y

    x_bar = units.times_x(x_bar)
    if p.ridge is not None:
        x_bar -= 2 * by_sum_bar(p.penalty(x))
    g_bar = factor.gram(x_bar)
    b_bar = factor.solve_adjoint(x_bar, g_bar) + 2 * by_sum_bar(p.weigh(r))
    terms = [(-b_bar, x), (p.weigh(r), g_bar)]
    if factor.deficient is not None:
        nothing = jnp.zeros_like(r), jnp.zeros_like(x)
        terms.append(factor.if_deficient(lambda: (factor.dual(x), factor.null(x_bar)), nothing))
    a_bar = outer(*(jnp.concatenate(side, axis=1) for side in zip(*terms, strict=True)))
    weights_bar = ridge_bar = None
    if p.weights is not None:
        by_row = (r.conj() * matmul(p.a, g_bar)).real + by_sum_bar(squared(r))
        weights_bar = total(transpose(by_row), core=2)
    if p.ridge is not None:
        ridge_bar = -total(real_inner(x_bar, factor.shrinkage(x, r))) / p.shards.devices
    p_bar = Problem(a_bar, b_bar, weights_bar, ridge_bar, shards=p.shards)
    return units.scale(p_bar.zero_where(p.missing))._replace(missing=None)


def _smooth_factor(p: Problem, z: Array, found: Fit, any_rank: bool) -> Factor:
    """As `kept_factor`, but a differentiable function of the problem, for higher derivatives."""
    if p.is_wide and p.ridge is not None:
        fixed = lax.stop_gradient(p._replace(b=p.b[:, :0], missing=None))
        _, z, rank, *_ = pivoted.solve(Problem(stacked(fixed), pad(fixed.b, 0, len(z))), None)
        found = found._replace(rank=rank)
    factor = root_factor(p, z, found, any_rank or p.is_wide)
    return differentiable(factor._replace(image=lax.stop_gradient(matmul(p.a, z))))


def _formula(any_rank: bool, scale_a: bool, order: int = 1) -> Rule:
    """The formula above in both modes, in a form that JAX can differentiate to this order."""

    def evaluate(mode: Callable[..., Any], args: Any, results: Any, linear: Any) -> Any:
        found = Fit(*results)
        scaled = scale_a or order > 1
        # Pulling back through A as it is, a scaled b would only narrow the range of the cotangent.
        units, p, x, z = restored(args[0], found, scaled, scale_b=scaled or mode is _jvp)
        factor = (kept_factor if order == 1 else _smooth_factor)(p, z, found, any_rank)
        return mode(_Point(units, factor, x, factor.residual(x)), linear)

    jvp, vjp = (functools.partial(evaluate, mode) for mode in (_jvp, _vjp))
    return Rule(2, jvp, vjp, optional=(1,))


def _at_full_rank(scale_a: bool, args: Any, results: Sequence[Array]) -> tuple[Rule, Array] | None:
    """The formula for full rank and the members that it serves, if it is faster for this shape."""
    p, found = args[0], Fit(*results)
    if p.is_wide or (p.a.ndim == 2 and not tries_gram_matrix(*p.a.shape)):
        return None
    regular = (found.rank == len(found.z)) & (found.route != EXPANDED)
    return _formula(any_rank=False, scale_a=scale_a), regular if scale_a else found.route < SCALED


def _with_expansion(usual: Rule, expansion: Expansion, order: int) -> Rule:
    """``usual``, except that JAX differentiates the expansion for the members that need it."""

    def choose(args: Any, results: Any, expanded: Callable[..., Any], other: Any) -> Any:
        found = Fit(*lax.stop_gradient(results))
        needed = found.route == EXPANDED
        return branch(needed, lambda: expanded(lambda p: expansion(p, found, order)), other)

    def jvp(args: Any, results: Any, tangents: Any) -> Any:
        def expanded(function: Callable[..., Any]) -> Any:
            return jax.jvp(function, args[:1], tangents[:1])[1]

        return choose(args, results, expanded, lambda: usual.jvp(args, results, tangents))

    def vjp(args: Any, results: Any, cotangents: Any) -> Any:
        def expanded(function: Callable[..., Any]) -> Any:
            (p_bar,) = jax.vjp(function, args[0])[1](tuple(c.conj() for c in cotangents))
            return jax.tree.map(jnp.conj, p_bar._replace(mask=None))

        pull_back = usual.vjp
        assert pull_back is not None
        return choose(args, results, expanded, lambda: pull_back(args, results, cotangents))

    return Rule(2, jvp, vjp)


@functools.cache
def lstsq_rule(any_rank: bool, scale_a: bool, expansion: Expansion | None, order: int = 1) -> Rule:
    """The rule of a call, with only the parts that its members can need.

    Args:
        any_rank: Whether a member may be rank deficient.
        scale_a: Whether the formula for full rank works on a scaled copy of A.
        expansion: The derivative of members that were cut or are stiff, if there can be any.
        order: The highest derivative that JAX will take from these formulas.
    """
    rule = _formula(any_rank, scale_a or any_rank, order)
    if expansion is not None:
        rule = _with_expansion(rule, expansion, order)
    if order == 1 and (any_rank or expansion is not None):
        rule = rule._replace(fast=functools.partial(_at_full_rank, scale_a))
    smooth = functools.partial(lstsq_rule, any_rank, scale_a, expansion, order + 1)
    return rule._replace(smooth=smooth)
