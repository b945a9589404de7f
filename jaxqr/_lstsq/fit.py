"""A kernel of least squares: scale the problem, run a method, test it, and scale back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import index, transpose, zeros
from jaxqr._lanes.scaling import ldexp, scaled, squared
from jaxqr._lanes.sums import least
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors, System
from jaxqr._lstsq.methods import gram
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.plan import Plan, Route
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._lstsq.refinement import refined
from jaxqr._qr.rowwise import sharded_norms
from jaxqr._target.fusion import after


def _turned(factors: Factors, plan: Plan) -> Factors:
    """Transpose Q if a solve reads its columns one by one. It is kept in that form."""
    if factors.q is None or not plan.in_turn:
        return factors
    return factors._replace(q=transpose(factors.q))


class Kept(NamedTuple):
    """What a derivative reuses of a factorization. Both kernels of a call keep the same arrays.

    Attributes:
        is_plain: Whether the first kernel served this member at full rank, with no `passes`.
        spans: `Solution.spans`, in a call whose rank an rcond can cut.
    """

    units: Units
    factors: Factors
    is_plain: Array
    spans: Array | None

    def system(self, given: Problem, plan: Plan, rank: Array | None) -> System:
        """The equations of the problem, ready to solve. ``rank`` is None if it is surely full."""
        p, factors, deficient = self.units.for_derivative(given), _turned(self.factors, plan), None
        if rank is not None:
            deficient = (rank >= 0) & (rank < p.full_rank)
            is_null = deficient & (index(factors.z, 1) >= rank)
            z, null = jnp.where(is_null, 0, factors.z), jnp.where(is_null, factors.z, 0)
            factors = factors._replace(z=z, null=null)
        stacked = lax.stop_gradient(p).stacked()[0]
        return System(p, Augmented(stacked, factors, p.is_wide, plan.in_turn, p.shards), deficient)

    def restricted(
        self, given: Problem, plan: Plan, rank: Array, order: int
    ) -> tuple[Units, Problem, System, Array]:
        """For a member that was cut: even units, the problem in them, and its `Restriction`."""
        units, spans = self.units, self.spans
        assert units.a is not None and spans is not None and plan.cut is not None
        units = units._replace(a=jnp.broadcast_to(-least(-units.a), units.a.shape))
        p = units.for_derivative(given)._replace(exponents=None)
        kept = (index(spans[0]) < rank) & (rank < p.full_rank)
        return units, p, *plan.cut(p, spans, kept, order)

    def only_of(self, route: Route, plan: Plan) -> "Kept":
        """The same for members that were `is_plain` on this route, without what others need."""
        factors = self.factors
        if plan.first is not None:
            factors = factors._replace(q=factors.q if plan.with_q else None, passes=None)
        units = self.units if route.scales_a else self.units._replace(a=None)
        return self._replace(units=units, factors=factors)


class Fit(NamedTuple):
    """The results of a kernel. The first five have derivatives.

    Attributes:
        misfit: The weighted sum of the squares of ``residual``, which is b − A x.
        r, u: The solution of the `System`, in the units that were kept. So u stands for x.
        statistics: The leverage and the log-determinant in a call of `diagnostics`, else None.
    """

    x: Array
    misfit: Array
    residual: Array
    r: Array
    u: Array
    rank: Array
    kept: Kept
    statistics: Any = None


# What a `Fit` has in the fields that only a rule reads, unless it is made ``for_rule``.
_LEFT_OUT: Any = None


def blank(p: Problem, plan: Plan) -> Kept:
    """Zeros in the shape of what the kernels of this call keep."""
    (m, n), k, size, lanes = p.a.shape[:2], p.b.shape[1], p.full_rank, p.a.shape[2:]

    def filled(*shape: int, kind: str = "i") -> Array:
        return jnp.zeros(shape + lanes, f"{kind}{p.a.real.dtype.itemsize}")

    conditioning = Conditioning(filled(size, kind="f"), filled(kind="f"), filled(kind="f"))
    has_q = plan.with_q or plan.with_passes
    factors = Factors(
        z=zeros(size, size, p.a),
        q=zeros(p.ridge_rows + (n if p.is_wide else m), size, p.a) if has_q else None,
        conditioning=None if plan.with_q else conditioning,
        passes=jnp.full(lanes, plan.with_q, jnp.int32) if plan.with_passes else None,
    )
    root_weight = None if p.weights is None else jnp.zeros(lanes, f"i{p.weights.itemsize}")
    units = Units(filled(n), filled(k), root_weight)
    spans = None if plan.cut is None else zeros(2 * n, size, p.a)
    return Kept(units, _turned(factors, plan), jnp.zeros(lanes, bool), spans)


def placeholders(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> Fit:
    """The fit by x = 0. It has the shapes of any fit, and is the answer if A is empty."""
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    b = p.without_missing_data().b if p.a.size == 0 else p.b
    x = zeros(p.a.shape[1], b.shape[1], b)
    misfit = (w * squared(b)).sum(0).astype(b.real.dtype)
    return Fit(x, misfit, b, b, x, jnp.int32(0), blank(p, plan))


def _solution_of_system(system: System, found: Solution) -> tuple[Array, Array, Array]:
    """r and x of the system, with every row of r accurate; and the residual b − A x."""
    p, augmented, top = system.problem, system.augmented, system.problem.ridge_rows
    # With weights, start from what the method left of b. If heavy rows repeat each other, only the
    # method can tell that their residual is zero, and not rounding error.
    own = None if p.weights is None else found.residual
    x, rest = (jnp.zeros_like(found.x), p.stacked()[1]) if own is None else (found.x, own)
    if not p.is_wide:
        r, dx = found.polished() if found.polished else augmented.solve(rest, None)
        x = dx if found.polished else x + dx
        r = system.unweighted(r[top:], p.b, x)
        return r, x, r

    _, y = found.polished() if found.polished else augmented.solve(None, p.whiten(p.b))
    x = found.x[top:]
    r = system.unweighted(-y, p.b, x)

    def outside() -> Array:
        return system.other().solve(system.unweighted(rest, p.b, x), None)[0]

    return r, x, system.alpha(r) + system.if_deficient(outside, jnp.zeros_like(r))


def _misfit(p: Problem, units: Units, found: Solution) -> Array:
    """‖√W (b − A x)‖² in the caller's units."""
    errors, top = found.residual, p.ridge_rows
    if not p.is_wide:
        errors = p.whiten(p.residual(found.x)) if errors is None else errors[top:]
    elif p.ridge is not None:
        errors = jnp.sqrt(p.ridge) * found.x[:top] + (0 if errors is None else errors)
    if errors is None:
        return jnp.zeros_like(found.x[0].real)
    return ldexp(sharded_norms(errors, p.shards), units.root_misfit) ** 2


def fit(given: Problem, rcond: Array | None, plan: Plan, route: Route, for_rule: bool) -> Fit:
    """Run one kernel. Where it fails, only the rank says so."""
    units, valid, valid_b = Units.of(given, route.scales_a, route.centres_weights)
    p = units.problem(given.without_unused_rows())
    found = route.method(p, rcond, plan.with_q)
    for test in route.tests:
        valid &= test(p, rcond, found)
    rank = jnp.where(valid & (plan.any_rank | (found.rank == p.full_rank)), found.rank, -1)
    if route.scales_a:  # scaling a large A again takes less memory than keeping it
        given = given._replace(a=after(found.x, given.a))
        p = units.problem(given.without_unused_rows())
    x, misfit = found.x[-p.a.shape[1] :], _misfit(p, units, found)

    residual = r = u = kept = _LEFT_OUT
    if for_rule or plan.refine:
        factors, is_plain = found.factors(), (rank == p.full_rank) & (route == plan.first)
        factors = gram.straightened(p, factors, rank) if found.evidence is None else factors
        is_plain &= True if factors.passes is None else factors.passes == int(plan.with_q)
        kept = Kept(units, _turned(factors, plan), is_plain, found.spans)
        system = kept.system(given, plan, rank if found.evidence is None else None)
        r, u, residual = _solution_of_system(system, found)
        if plan.refine:
            r, x, residual = refined(system, r, x, residual)
            u, misfit = x, given.misfit(scaled(residual, units.b))
        residual = scaled(residual, units.b)
        kept = jax.tree.map(_or_default, kept, blank(given, plan), is_leaf=lambda x: x is None)
    x, misfit, residual = nan_unless(valid_b, (units.times_x(x), misfit, residual))
    return Fit(x, misfit, residual, r, u, rank, kept)


def _or_default(found: Array | None, default: Array | None) -> Array | None:
    """Each kernel keeps just the arrays that `blank` has."""
    return default if found is None or default is None else found


def first(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> tuple[Fit, Array] | None:
    if plan.first is None:
        return None
    found = fit(p, rcond, plan, plan.first, for_rule)
    return found, found.rank >= 0


def last(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> Fit:
    """The fit by the last kernel. Where that fails too, it is NaN, and so are its derivatives."""
    x, misfit, residual, r, u, rank, kept, _ = fit(p, rcond, plan, plan.last, for_rule)
    if kept is not _LEFT_OUT:
        factors = kept.factors._replace(z=nan_unless(rank >= 0, kept.factors.z))
        kept = kept._replace(factors=factors)
    return Fit(*nan_unless(rank >= 0, (x, misfit, residual, r, u)), rank, kept)
