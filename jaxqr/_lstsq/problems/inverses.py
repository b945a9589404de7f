"""`covariance`, `pinv` and `project`: the one solve, with an identity or a fit on its sides.

For a tall A, the system with f = 0 and g = −I has the solution x = G⁺ and r = −A G⁺, where
G = Aᴴ W A + λ I. So x is the covariance, and −rᴴ the pseudoinverse.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import branch, nan_unless
from jaxqr._lanes.indexing import adjoint, eye, hermitian_part, pad, zeros
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import column_sizes, exponent, scaled
from jaxqr._lstsq import fit
from jaxqr._lstsq.augmented import Pair, System
from jaxqr._lstsq.fit import Fit, Kept
from jaxqr._lstsq.plan import Plan
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._lstsq.solve import fitted, lstsq
from jaxqr._target.fusion import unfolded
from jaxqr._target.thresholds import FEW_PASSES
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule

# The covariance or the pseudoinverse, the rank, and what the derivative reuses.
_Inverse = tuple[Array, Array, Kept]


def _invert(given: Problem, found: Fit, plan: Plan, pinv: bool, is_orthonormal: bool) -> _Inverse:
    """A⁺ is Z Qᴴ if Q ``is_orthonormal`` to rounding. Any other Q takes the longer solve."""
    augmented = found.kept.system(given, plan, found.rank).augmented
    z, q, *_ = augmented.factors
    if pinv and is_orthonormal:
        assert q is not None
        z = outer(z, q)
    elif pinv:
        z = adjoint(augmented.solve(None, eye(len(z), len(z), z))[0])
    z = found.kept.units.times_z(z)
    return z if pinv else hermitian_part(outer(z, z)), found.rank, found.kept


def _first(p: Problem, rcond: Array | None, plan: Plan, pinv: bool) -> Attempt:
    attempt = fit.first(p, rcond, plan, for_rule=True)
    return attempt and (_invert(p, attempt[0], plan, pinv, not plan.in_turn), attempt[1])


def _last(p: Problem, rcond: Array | None, plan: Plan, pinv: bool) -> _Inverse:
    found = fit.last(p, rcond, plan, for_rule=True)
    inverse, rank, kept = _invert(p, found, plan, pinv, is_orthonormal=False)
    return nan_unless(rank >= 0, inverse), rank, kept


def _placeholders(p: Problem, rcond: Array | None, plan: Plan, pinv: bool) -> _Inverse:
    m, n = p.a.shape
    return zeros(n, m if pinv else n, p.a), jnp.int32(0), fit.blank(p, plan)


def _solved(system: System) -> Pair:
    """r and x for g = −I. At deficient rank, both g and x lose their part in the null space."""
    other, n = system.other(), system.problem.a.shape[1]
    g = -eye(n, n, system.problem.a)
    r, x = system.solve(None, system.if_deficient(lambda: g - other.beta(system.null(g)), g))
    return r, system.if_deficient(lambda: x - system.null(other.beta(x)), x)


def _covariance_jvp(system: System, units: Units, tangent: Problem) -> Array:
    """−G⁺ dG G⁺, with r in place of each product A G⁺; and a term for the null space."""
    p, (r, x) = system.problem, _solved(system)
    d = units.scale(tangent).zero_where(p.missing)
    half = inner(p.weigh(r), matmul(d.a, x))
    if d.weights is not None:
        half -= inner(r, d.weigh(r)) / 2
    half = half if d.ridge is None else half - d.ridge * inner(x, p.metric(x)) / 2
    half = system.if_deficient(
        lambda: half + system.null(inner(d.a, p.weigh(system.dual(x)))), half
    )
    return 2 * hermitian_part(units.times_z(adjoint(units.times_z(half))))


def _truncated(plan: Plan, kept: Kept, rank: Array, order: int, given: Problem) -> Array:
    """The covariance of a fit that an rcond cut, as a function of the problem to this order."""
    units, _, system, y = kept.restricted(given, plan, rank, order)
    y = units.times_z(y)
    return hermitian_part(outer(matmul(y, _solved(system)[1]), y))


def _jvp(plan: Plan, pinv: bool, order: int, args: Any, results: Any, tangents: Any) -> list[Array]:
    given, (_, rank, kept) = args[0], results

    def system(p: Problem) -> System:
        known = rank if plan.any_rank and not plan.cut else None
        return kept.system(p, plan, known)._replace(smooth=True)

    def pseudoinverse(p: Problem) -> Array:
        return kept.units.times_z(-adjoint(_solved(system(p))[0]))

    def usual() -> Array:
        if pinv:
            return jax.jvp(pseudoinverse, (given,), tangents[:1])[1]
        return _covariance_jvp(system(given), kept.units, tangents[0])

    def truncated() -> Array:
        function = functools.partial(_truncated, plan, kept, rank, order)
        return jax.jvp(function, (given,), tangents[:1])[1]

    moved = branch(rank < given.full_rank, truncated, usual) if plan.cut else usual()
    return [moved * jnp.where(rank < 0, jnp.nan, 1)]


@functools.cache
def _rule(plan: Plan, pinv: bool, order: int = 1) -> Rule:
    jvp = functools.partial(_jvp, plan, pinv, order)
    return Rule(1, jvp, smooth=functools.partial(_rule, plan, pinv, order + 1), public=1)


def _inverse(p: Problem, rcond: Array | None, method: str, pinv: bool) -> Array:
    plan = Plan.of(p, rcond, method, inverts=True)
    operation = Operation(_last, _placeholders, _rule(plan, pinv), _first, tiling=FEW_PASSES)
    return operation(p, lax.stop_gradient(rcond), wanted=(0,), plan=plan, pinv=pinv)[0]


def covariance(p: Problem, rcond: Array | None, method: str) -> Array:
    """A wide A is made square by zero rows, as the result is."""
    if (extra := p.a.shape[1] - len(p.a)) > 0:
        p = placed_alike(p).with_zero_rows(extra)
    return _inverse(p._replace(b=unfolded(zeros(len(p.a), 1, p.a))), rcond, method, pinv=False)


def pinv(a: Array, rcond: Array | None) -> Array:
    """A⁺. No identity is formed that is larger than A."""
    m, n = a.shape
    if m < n:
        return lstsq(a, eye(m, m, a), rcond=rcond)[0]
    if rcond is None:
        return _inverse(Problem(a, a[:, :0]), None, "auto", pinv=True)
    # An rcond cuts A and its adjoint alike, unlike the default rank.
    return lstsq(a, eye(m, m, a), rcond=rcond)[0] if m == n else adjoint(pinv(adjoint(a), rcond))


def project(a: Array, b: Array, rcond: Array | None) -> Array:
    """A A⁺ b, as b less its residual. Unlike x, that is in range whenever the answer is."""
    if len(a) <= a.shape[1]:
        # A zero column makes a square A wide, so that at full rank its residual is exactly zero.
        a = pad(a, 0, int(0 < len(a) == a.shape[1]), 1)
        if rcond is None:  # scaling a column changes neither its span nor the default rank
            a = scaled(a, -exponent(column_sizes(a)))
    p = Problem(a, b)
    return b - fitted(p, rcond, Plan.of(p, rcond), "residual")[0]
