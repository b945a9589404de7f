"""The derivative of a least-squares solution: one rule for all methods, shapes and ranks.

Differentiate Aᴴ W r = λ x, with r = b − A x, and the condition x = Aᴴ y that makes x shortest. At
constant rank that gives the formula of Golub and Pereyra (SIAM J. Numer. Anal. 10, 1973):

    dx = A⁺ (db − E x) + G⁺ (Eᴴ W r + Aᴴ dW r − dλ x) + (I − A⁺A) Eᴴ y

E is the tangent of A, and G = Aᴴ W A + λ I. No square root of W or λ appears, so both may be zero.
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
from jaxqr._lstsq import pivoted
from jaxqr._lstsq.exponents import Exponents
from jaxqr._lstsq.fit import Fit, restored
from jaxqr._lstsq.inverse import GramInverse, Inverse, kept_inverse
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import stacked
from jaxqr._transform.rules import Rule

MakeInverse = Callable[[Problem, Array, Array, Array | None], Inverse]
Expansion = Callable[[Problem, Fit, int], tuple[Array, Array]]


class _Point(NamedTuple):
    """Where the derivative is taken, in the units of ``exponents``."""

    exponents: Exponents
    inverse: Inverse
    x: Array
    r: Array
    has_null_space: bool


def _jvp(point: _Point, tangents: Any) -> tuple[Array, Array]:
    exponents, inverse, x, r, has_null_space = point
    p = inverse.problem
    d = exponents.scale(tangents[0]).without(p.absent)
    f = d.residual(x)
    g = inner(d.a, p.weigh(r))
    d_sum = 2 * real_inner(p.weigh(r), f)
    if d.weights is not None:
        g += inner(p.a, d.weigh(r))
        d_sum += real_inner(r, d.weigh(r))
    g, d_sum = p.sum_over_devices(g), p.sum_over_devices(d_sum)
    dx = inverse.solve(f) + inverse.gram(g)
    if has_null_space:
        dx += inverse.null(p.sum_over_devices(inner(d.a, inverse.dual(x))))
    if d.ridge is not None:
        dx -= d.ridge * inverse.shrinkage(x, r)
        d_sum -= 2 * real_inner(p.penalty(x), dx)
    return exponents.times_x(dx), ldexp(d_sum, 2 * exponents.root_misfit)


def _vjp(point: _Point, cotangents: Sequence[Array]) -> Problem:
    exponents, inverse, x, r, has_null_space = point
    p = inverse.problem
    # Each device holds a share of the cotangent of whatever they all have a copy of.
    x_bar, sum_bar = map(p.sum_over_devices, cotangents)
    sum_bar = ldexp(sum_bar, 2 * exponents.root_misfit)
    x_bar = exponents.times_x(x_bar)
    if p.ridge is not None:
        x_bar -= 2 * sum_bar * p.penalty(x)
    g_bar = inverse.gram(x_bar)
    b_bar = inverse.solve_adjoint(x_bar, g_bar) + 2 * sum_bar * p.weigh(r)
    terms = [(-b_bar, x), (p.weigh(r), g_bar)]
    if has_null_space:
        terms.append((inverse.dual(x), inverse.null(x_bar)))
    a_bar = outer(*(jnp.concatenate(side, axis=1) for side in zip(*terms, strict=True)))
    weights_bar = ridge_bar = None
    if p.weights is not None:
        by_row = (r.conj() * matmul(p.a, g_bar)).real + sum_bar * squared(r)
        weights_bar = total(transpose(by_row), core=2)
    if p.ridge is not None:
        ridge_bar = -total(real_inner(x_bar, inverse.shrinkage(x, r))) / p.shards.devices
    return exponents.scale(Problem(a_bar, b_bar, weights_bar, ridge_bar, shards=p.shards))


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

    turned = inverse.null(d_normal(inverse.gram(problem.metric(z))))
    return z, turned - inverse.gram(d_normal(z)) / 2


def _smooth_inverse(p: Problem, z: Array, rank: Array, inexact: Array | None) -> Inverse:
    """The pseudoinverse as a differentiable function of the problem, for higher derivatives."""
    if p.is_wide and p.ridge is not None:
        fixed = lax.stop_gradient(p._replace(b=p.b[:, :0], absent=None))
        _, z, rank, *_ = pivoted.solve(Problem(stacked(fixed), pad(fixed.b, 0, len(z))), None)
    deficient = rank < len(z)
    return GramInverse(p, _tied(p, z, deficient), deficient, inexact)


def _rule(make_inverse: MakeInverse, scale_a: bool = True, has_null_space: bool = True) -> Rule:
    def evaluate(formula: Callable[..., Any], args: Any, results: Any, linear: Any) -> Any:
        found = Fit.of(args[0], results)
        exponents, p, x, z = restored(args[0], found, scale_a)
        inverse = make_inverse(p, z, found.rank, found.inexact)
        return formula(_Point(exponents, inverse, x, inverse.residual(x), has_null_space), linear)

    return Rule(2, functools.partial(evaluate, _jvp), functools.partial(evaluate, _vjp))


def _at_full_rank(args: Any, results: Sequence[Array]) -> tuple[Rule, Array] | None:
    found = Fit.of(args[0], results)
    if args[0].is_wide:
        return None
    if found.inexact is None and found.z.ndim == 2:  # alone, the general rule is as fast
        return None
    if found.inexact is None:
        regular = found.rank == len(found.z)
        regular &= True if found.special is None else ~found.special
        return _rule(kept_inverse, has_null_space=False), regular
    # A has many rows, and a scaled copy would cost as much as the rule.
    return _rule(kept_inverse, scale_a=False, has_null_space=False), ~found.is_scaled


def _with_special(usual: Rule, expansion: Expansion, order: int) -> Rule:
    """``usual``, except that JAX differentiates the expansion where a fit is `Fit.special`."""

    def choose(args: Any, results: Any, special: Callable[..., Any], other: Any) -> Any:
        found = Fit.of(args[0], lax.stop_gradient(results))
        assert found.special is not None
        return branch(found.special, lambda: special(lambda p: expansion(p, found, order)), other)

    def jvp(args: Any, results: Any, tangents: Any) -> Any:
        def special(function: Callable[..., Any]) -> Any:
            return jax.jvp(function, args[:1], tangents[:1])[1]

        return choose(args, results, special, lambda: usual.jvp(args, results, tangents))

    def vjp(args: Any, results: Any, cotangents: Any) -> Any:
        def special(function: Callable[..., Any]) -> Any:
            (p_bar,) = jax.vjp(function, args[0])[1](tuple(c.conj() for c in cotangents))
            return jax.tree.map(jnp.conj, p_bar)

        pull_back = usual.vjp
        assert pull_back is not None
        return choose(args, results, special, lambda: pull_back(args, results, cotangents))

    return Rule(2, jvp, vjp)


@functools.cache
def lstsq_rule(expansion: Expansion | None, order: int = 1) -> Rule:
    """The formulas from which JAX can take derivatives up to this order."""
    rule = _rule(kept_inverse if order == 1 else _smooth_inverse)
    if expansion is not None:
        rule = _with_special(rule, expansion, order)
    smooth = functools.partial(lstsq_rule, expansion, order + 1)
    return rule._replace(smooth=smooth, fast=_at_full_rank if order == 1 else None)
