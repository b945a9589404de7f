"""`lstsq` as an operation, and its derivative: one rule for all methods, shapes and ranks.

The fit solves the `System` α r + A x = b, Aᴴ W r − β x = 0. With E the tangent of A, its derivative
solves the same system for the sides

    f = db − E x − dα r        g = dβ x − Eᴴ W r − Aᴴ dW r

In reverse, the adjoint system takes the cotangents of r and x to s and v, and then

    b̄ = s        Ā = −(s xᴴ + W r vᴴ)        W̄ = −Re diag(A v rᴴ)

Deficient rank adds a term for the null space. For higher derivatives JAX differentiates these
formulas, and each solve in them by another solve.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import branch
from jaxqr._lanes.indexing import transpose
from jaxqr._lanes.products import inner, matmul, outer, thin_outer
from jaxqr._lanes.scaling import column_sizes, exponent, ldexp, real_inner, scaled, squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import total
from jaxqr._lstsq import fit
from jaxqr._lstsq.augmented import Pair, Side, System, plus
from jaxqr._lstsq.fit import Fit
from jaxqr._lstsq.plan import Plan, Route
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._target import policy
from jaxqr._target.thresholds import FEW_PASSES, USUAL, is_small
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


class _Point(NamedTuple):
    """Where a derivative is taken: the system, its solution, and b − A x, all in ``units``."""

    units: Units
    system: System
    r: Array
    x: Array
    residual: Array

    @property
    def outside(self) -> Side:
        """For a wide A, the part of the residual that no ridge accounts for."""
        return self.residual - self.system.alpha(self.r) if self.system.problem.is_wide else None

    def with_unit_of_b(self, b: Array, convert: Callable[..., Array] = ldexp) -> "_Point":
        """The same point, with the exponents ``b`` for the columns of b."""
        solution = (convert(y, self.units.b - b) for y in self[2:])
        return _Point(self.units._replace(b=b), self.system, *solution)


def _jvp(point: _Point, tangents: Any) -> tuple[Array, ...]:
    units, system, r, x, residual = point
    p = system.problem
    d = units.scale(tangents[0]).zero_where(p.missing)

    def slope(y: Array, _: Side = None) -> Array:
        """The change of Aᴴ W y."""
        moved = inner(d.a, p.weigh(y))
        return p.shards.sum(moved if d.weights is None else moved + inner(p.a, d.weigh(y)))

    f, g, by_ridge = d.residual(x), -slope(r), jnp.zeros_like(r)
    if d.ridge is not None and p.is_wide:
        by_ridge = d.ridge * r
    elif d.ridge is not None:
        g += d.ridge * p.metric(x)
    dr, dx, d_outside = system.correction(f - by_ridge, g, x, point.outside, slope)
    d_residual = dr if d_outside is None else system.alpha(dr) + by_ridge + d_outside

    # Without a ridge the misfit is at its least, so moving x does not change it.
    d_misfit = 2 * real_inner(p.weigh(residual), f if p.ridge is None else d_residual)
    if d.weights is not None:
        d_misfit += real_inner(residual, d.weigh(residual))
    d_misfit = ldexp(p.shards.sum(d_misfit), 2 * units.root_misfit)
    return units.times_x(dx), d_misfit, scaled(d_residual, units.b), dr, dx


def _in_units_for(point: _Point, x_bar: Array) -> _Point:
    """The point with b at the scale that brings the cotangent of x near 1.

    The scale of b drops out of b̄, and would only narrow the range of the cotangent.
    """
    units = point.units
    if units.a is None:
        return point.with_unit_of_b(jnp.zeros_like(units.b), scaled)
    return point.with_unit_of_b(-exponent(column_sizes(scaled(x_bar, -units.a[:, None]))))


def _solve_adjoint(
    point: _Point, r_bar: Side, x_bar: Array, residual_bar: Side
) -> tuple[Array, Array, list[Pair]]:
    """s and v; and at deficient rank a pair (y, w), for which Ā gets one more term −W y wᴴ."""
    system, x, outside = point.system, point.x, point.outside
    other, nothing = system.other(), (jnp.zeros_like(point.r), jnp.zeros_like(x))
    if system.deficient is None:
        return *system.solve_adjoint(r_bar, x_bar), []
    if outside is not None:
        s, v = system.solve_adjoint(r_bar, x_bar)
        more, w = system.if_deficient(
            lambda: other.solve_adjoint(plus(residual_bar, -s), None), nothing
        )
        return s + more, v, [(outside, w)]
    if system.smooth:
        y, null = system.if_deficient(lambda: (system.dual(x), system.null(x_bar)), nothing)
        return *system.solve_adjoint(r_bar, x_bar - other.beta(null)), [(y, -null)]
    null = system.null(x_bar)  # the same, with one solve less to compile
    s, v, y = system.solve_adjoint_and_dual(r_bar, x_bar - other.beta(null), x)
    return s, v, [(jnp.where(system.deficient, y, 0), -null)]


def _vjp(point: _Point, cotangents: Sequence[Any]) -> Problem:
    """All cotangents but the first may be None, for zero."""
    x_bar, misfit_bar, residual_bar, r_bar, u_bar = cotangents
    system, p = point.system, point.system.problem
    # Each device holds a share of the cotangent of whatever they all have a copy of.
    x_bar, misfit_bar, u_bar = jax.tree.map(p.shards.sum, (x_bar, misfit_bar, u_bar))
    if all(bar is None for bar in (misfit_bar, residual_bar, r_bar, u_bar)):
        point = _in_units_for(point, x_bar)
    elif p.is_wide and p.ridge is not None and r_bar is None and u_bar is None:
        # The cotangent of the residual gets multiplied by the ridge. It could underflow if it also
        # carried the scale of b, so the weighted residual goes back to the caller's units.
        point = point.with_unit_of_b(point.units.b - point.units.root_misfit)
    units, _, r, x, residual = point
    x_bar, direct = plus(units.times_x(x_bar), u_bar), None
    residual_bar = None if residual_bar is None else scaled(residual_bar, units.b)
    if misfit_bar is not None:
        misfit_bar = ldexp(misfit_bar, 2 * units.root_misfit)
        direct = 2 * misfit_bar * p.weigh(residual)
    if p.ridge is not None:
        residual_bar, direct = plus(residual_bar, direct), None
    r_bar = plus(r_bar, None if residual_bar is None else system.alpha(residual_bar))

    s, v, pairs = _solve_adjoint(point, r_bar, x_bar, residual_bar)
    b_bar, pairs = plus(s, direct), [(r, v), *pairs]

    left, right = (jnp.concatenate(side, axis=1) for side in zip(*pairs, strict=True))
    factors = jnp.concatenate([b_bar, p.weigh(left)], 1), -jnp.concatenate([x, right], 1)
    a_bar = (outer if system.smooth else thin_outer)(*factors)
    weights_bar = ridge_bar = None
    if p.weights is not None:
        weights_bar = -total(transpose((left.conj() * matmul(p.a, right)).real), core=2)
        if misfit_bar is not None:
            weights_bar += total(transpose(misfit_bar * squared(residual)), core=2)
    if p.ridge is not None:
        pair = (r, plus(residual_bar, -s)) if p.is_wide else (p.metric(x), v)
        ridge_bar = total(real_inner(*pair)) / p.shards.devices
    p_bar = Problem(a_bar, b_bar, weights_bar, ridge_bar, shards=p.shards)
    return units.scale(p_bar.zero_where(p.missing))._replace(missing=None)


def _point(plan: Plan, fast: Route | None, smooth: bool, given: Problem, found: Fit) -> _Point:
    """The point of any member, or only of those that the ``fast`` route served."""
    kept = found.kept.only_of(fast, plan) if fast else found.kept
    if given.is_wide and plan.first and not (fast or smooth):  # all that are left over have a Q
        kept = kept._replace(factors=kept.factors._replace(conditioning=None))
    # With an rcond, every member of deficient rank counts as cut, and has a rule of its own.
    system = kept.system(given, plan, None if fast or plan.cut or not plan.any_rank else found.rank)
    residual = scaled(found.residual, -kept.units.b) if given.is_wide else found.r
    return _Point(kept.units, system._replace(smooth=smooth), found.r, found.u, residual)


def _formula(plan: Plan, fast: Route | None, smooth: bool) -> Rule:
    def jvp(args: Any, found: Fit, tangents: Any) -> tuple[Array, ...]:
        return _jvp(_point(plan, fast, smooth, args[0], found), tangents)

    def vjp(args: Any, found: Fit, cotangents: Sequence[Any]) -> Problem:
        given, rcond = args
        # A higher derivative reads r and u, and another kernel may find those in other units.
        is_first_order = not smooth and all(bar is None for bar in cotangents[3:])
        if is_first_order and plan.in_turn and policy.factors_again(*given.a.shape[:2]):
            kernel = functools.partial(fit.fit, route=fast) if fast and plan.first else fit.last
            found = kernel(given, rcond, plan, for_rule=True)
        return _vjp(_point(plan, fast, smooth, given, found), cotangents)

    return Rule(5, jvp, vjp, optional=(1, 2, 3, 4), public=3)


def _for_first_kernel(plan: Plan, args: Any, found: Fit) -> tuple[Rule, Array] | None:
    """The shorter rule for the members that the first kernel served, and which those are.

    One small problem does without it, since it would save less than it takes to compile.
    """
    b = args[0].b
    if plan.first is None or (plan.in_turn and b.ndim == 2 and is_small(*b.shape)):
        return None
    return _formula(plan, plan.first, smooth=False), found.kept.is_plain


def _truncated(plan: Plan, found: Fit, order: int, given: Problem) -> tuple[Array, ...]:
    """The results of a fit that an rcond cut, as functions of the problem to this order."""
    units, p, system, y = found.kept.restricted(given, plan, found.rank, order)
    x = matmul(y, system.solve(system.problem.b, None)[1])
    residual = p.residual(x)
    misfit = ldexp(p.misfit(residual), 2 * units.root_misfit)
    return units.times_x(x), misfit, scaled(residual, units.b), found.r, found.u


def _with_cut(usual: Rule, plan: Plan, order: int) -> Rule:
    """``usual``, except that JAX differentiates `_truncated` for the members that were cut."""

    def choose(args: Any, results: Any, expanded: Callable[..., Any], other: Any) -> Any:
        found = lax.stop_gradient(results)
        is_cut = (found.rank >= 0) & (found.rank < args[0].full_rank)
        return branch(
            is_cut, lambda: expanded(functools.partial(_truncated, plan, found, order)), other
        )

    def jvp(args: Any, results: Any, tangents: Any) -> Any:
        def expanded(function: Callable[..., Any]) -> Any:
            return jax.jvp(function, args[:1], tangents[:1])[1]

        return choose(args, results, expanded, lambda: usual.jvp(args, results, tangents))

    def vjp(args: Any, results: Any, cotangents: Any) -> Any:
        def expanded(function: Callable[..., Any]) -> Any:
            pairs = zip(cotangents, results, strict=False)
            bars = tuple(jnp.zeros_like(y) if bar is None else bar.conj() for bar, y in pairs)
            (p_bar,) = jax.vjp(function, args[0])[1](bars)
            return jax.tree.map(jnp.conj, p_bar._replace(mask=None))

        assert usual.vjp is not None
        other = functools.partial(usual.vjp, args, results, cotangents)
        return choose(args, results, expanded, other)

    return usual._replace(jvp=jvp, vjp=vjp)


@functools.cache
def _rule(plan: Plan, order: int = 1) -> Rule:
    """The rule of a call, in a form that JAX can differentiate until it has this order."""
    rule = _formula(plan, None if plan.last.scales_a else plan.last, smooth=order > 1)
    if plan.cut:
        rule = _with_cut(rule, plan, order)
    fast = functools.partial(_for_first_kernel, plan) if order == 1 else None
    return rule._replace(fast=fast, smooth=lambda: _rule(plan, order + 1))


def operation(plan: Plan) -> Operation:
    """The two kernels of a fit, with its rule."""
    place = Fit._fields.index
    # The columns of b are fits of their own. These results have an entry for each.
    following = (place(name) for name in ("x", "misfit", "residual", "r", "u"))
    columns = (Problem._fields.index("b"),), (*following, place("kept") + Units._fields.index("b"))
    tiling = FEW_PASSES if plan.in_turn else USUAL
    return Operation(fit.last, fit.placeholders, _rule(plan), fit.first, None, columns, tiling)


def fitted(p: Problem, rcond: Array | None, plan: Plan, *names: str) -> Sequence[Array]:
    """The fields of the `Fit` that have these names."""
    rcond, wanted = lax.stop_gradient(rcond), tuple(map(Fit._fields.index, names))
    return operation(plan)(p, rcond, wanted=wanted, plan=plan, for_rule="residual" in names)


def solved(p: Problem, rcond: Array | None, method: str, refine: bool = False) -> Sequence[Array]:
    """x, the sums of squared residuals and the rank."""
    plan = Plan.of(p, rcond, method, refine)
    if p.counted is None:
        return fitted(p, rcond, plan, "x", "misfit", "rank")
    x, residual, rank = fitted(p, rcond, plan, "x", "residual", "rank")
    return x, p.misfit(residual), rank


def lstsq(
    a: Array,
    b: Array,
    weights: Array | None = None,
    ridge: Array | None = None,
    rcond: Array | None = None,
    method: str = "auto",
    shards: Shards = WHOLE,
) -> Sequence[Array]:
    """The same, from the arrays of one problem with columns b."""
    return solved(Problem.of(a, b, weights, ridge, shards), rcond, method)
