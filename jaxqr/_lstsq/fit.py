"""A kernel of least squares: scale the problem, run a method, test it, and scale back."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import transpose, zeros
from jaxqr._lanes.scaling import ldexp, scaled, squared
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors, System
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.plan import Plan, Route
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._lstsq.refinement import refined
from jaxqr._qr.rowwise import sharded_norms
from jaxqr._transform.operation import Attempt


def _turned(factors: Factors, plan: Plan) -> Factors:
    """Q is kept transposed if a solve reads its columns one by one. This goes there and back."""
    return factors._replace(q=transpose(factors.q)) if plan.in_turn else factors


class Kept(NamedTuple):
    """What a derivative reuses of a factorization. Both kernels of a call keep the same arrays.

    Attributes:
        is_first: Whether the first kernel served this member.
        spans: `Solution.spans`, in a call whose rank an rcond can cut.
    """

    units: Units
    factors: Factors
    is_first: Array
    spans: Array | None

    def system(
        self, given: Problem, rank: Array, plan: Plan, smooth: bool = False, refining: bool = False
    ) -> System:
        """The equations of the problem in these units, with these factors to solve them."""
        p = self.units.for_derivative(given)
        stacked, factors = jax.lax.stop_gradient(p).stacked()[0], _turned(self.factors, plan)
        augmented = Augmented(stacked, factors, p.is_wide, plan.in_turn, p.shards)
        can_lack_rank = self.factors.null is not None and (plan.cut is None or refining)
        deficient = rank < p.full_rank if can_lack_rank else None
        return System(p, augmented, deficient, smooth)

    def of_first(self, plan: Plan, is_wide: bool) -> "Kept":
        """The same for members that the first kernel served, without what only the other needs."""
        assert plan.first is not None
        units = self.units if plan.first.scales_a else self.units._replace(a=None)
        z, q, conditioning, passes, *_ = self.factors
        if plan.with_q or not is_wide:  # a wide one may have a Q in any case
            q, passes = q if plan.with_q else None, None
        return self._replace(units=units, factors=Factors(z, q, conditioning, passes))


class Fit(NamedTuple):
    """The results of a kernel. The first five have derivatives.

    Attributes:
        misfit: The weighted sum of the squares of ``residual``, which is b − A x.
        r, u: The solution of the `System`, in the units that were kept. So u stands for x.
    """

    x: Array
    misfit: Array
    residual: Array | None
    r: Array | None
    u: Array | None
    rank: Array
    kept: Kept | None


def blank(p: Problem, plan: Plan) -> Kept:
    """Zeros in the shape of what the kernels of this call keep."""
    (m, n), k, size, lanes = p.a.shape[:2], p.b.shape[1], p.full_rank, p.a.shape[2:]

    def integers(*shape: int) -> Array:
        return jnp.zeros(shape + lanes, f"i{p.a.real.dtype.itemsize}")

    z, number = zeros(size, size, p.a), jnp.zeros(lanes, p.a.real.dtype)
    has_q = plan.with_q or plan.with_passes
    factors = Factors(
        z,
        q=zeros(p.ridge_rows + (n if p.is_wide else m), size, p.a) if has_q else None,
        conditioning=None if plan.with_q else Conditioning(number + z.real.sum(0), number, number),
        passes=jnp.full(lanes, plan.with_q, jnp.int32) if plan.with_passes else None,
        null=z if plan.any_rank else None,
    )
    units = Units(integers(n), integers(k), None if p.weights is None else integers())
    spans = None if plan.cut is None else zeros(2 * n, size, p.a)
    return Kept(units, _turned(factors, plan), jnp.zeros(lanes, bool), spans)


def placeholders(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> Fit:
    """The fit by x = 0. It has the shapes of any fit, and is the answer if A is empty."""
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    b = p.without_missing_data().b if p.a.size == 0 else p.b
    x = zeros(p.a.shape[1], b.shape[1], b)
    found = Fit(x, (w * squared(b)).sum(0), None, None, None, jnp.int32(0), None)
    return found._replace(residual=b, r=b, u=x, kept=blank(p, plan)) if for_rule else found


def kept_from(p: Problem, plan: Plan, arrays: Sequence[Array]) -> Kept:
    """A rule is given the arrays of a `Kept` in a row. This puts them together again."""
    return jax.tree.structure(jax.eval_shape(lambda: blank(p, plan))).unflatten(arrays)


def unflattened(p: Problem, plan: Plan, results: Sequence[Array]) -> Fit:
    return Fit(*results[:6], kept_from(p, plan, results[6:]))


def _solution_of_system(system: System, found: Solution) -> tuple[Array, Array, Array]:
    """r and x of the system, with every row of r accurate; and the residual b − A x."""
    p, augmented, top = system.problem, system.augmented, system.problem.ridge_rows
    if not p.is_wide:
        if found.polished:
            r, x = found.polished()
        else:
            r, dx = augmented.solve(found.residual, None)
            x = found.x + dx
        r = system.unweighted(r[top:], p.b, x)
        return r, x, r
    x, y = found.polished() if found.polished else augmented.solve(None, p.whiten(p.b))
    x = (
        x[top:]
        if augmented.factors.passes is None and augmented.factors.q is None
        else found.x[top:]
    )
    r = system.unweighted(-y, p.b, x)
    if found.residual is None:
        return r, x, system.alpha(r)

    def outside() -> Array:
        return system.other().solve(system.unweighted(found.residual, p.b, x), None)[0]

    return r, x, system.alpha(r) + system.if_deficient(outside, jnp.zeros_like(r))


def fit(given: Problem, rcond: Array | None, plan: Plan, route: Route, for_rule: bool) -> Fit:
    """Run one kernel. Where it fails, only the rank says so.

    What has a None in `Fit` is left out, unless the fit is ``for_rule``.
    """
    units, valid, valid_b = Units.of(given, route.scales_a, route.centres_weights)
    p = units.problem(given.without_unused_rows())
    found, top = route.method(p, rcond, plan.with_q), p.ridge_rows
    for test in route.tests:
        valid &= test(p, rcond, found)
    rank = jnp.where(valid & (plan.any_rank | (found.rank == p.full_rank)), found.rank, -1)

    if p.is_wide:  # the first entries of the stacked solution are the residual over √ridge
        x, errors = found.x[top:], 0 if p.ridge is None else jnp.sqrt(p.ridge) * found.x[:top]
        errors += jnp.zeros_like(p.b) if found.residual is None else found.residual
    else:
        x, errors = found.x, found.residual[top:]
    misfit = ldexp(sharded_norms(errors, p.shards), units.root_misfit) ** 2
    result = Fit(units.times_x(x), misfit, None, None, None, rank, None)

    if for_rule or plan.refine:
        is_first = jnp.full(rank.shape, route == plan.first)
        kept = Kept(units, _turned(found.factors(), plan), is_first, found.spans)
        system = kept.system(given, rank, plan, refining=True)
        r, u, residual = _solution_of_system(system, found)
        if plan.refine:
            r, u, residual = refined(system, r, x, residual)
            misfit = given.without_unused_rows().misfit(scaled(residual, units.b))
            result = result._replace(x=units.times_x(u), misfit=misfit)
    if for_rule:
        kept = jax.tree.map(_or_blank, kept, blank(given, plan), is_leaf=lambda x: x is None)
        result = result._replace(residual=scaled(residual, units.b), r=r, u=u, kept=kept)
    return Fit(*nan_unless(valid_b, result[:3]), *result[3:])


def _or_blank(found: Array | None, default: Array | None) -> Array | None:
    """Each kernel keeps just the arrays that `blank` has."""
    return default if found is None or default is None else found


def first(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> Attempt:
    if plan.first is None:
        return None
    found = fit(p, rcond, plan, plan.first, for_rule)
    return found, found.rank >= 0


def last(p: Problem, rcond: Array | None, plan: Plan, for_rule: bool) -> Fit:
    """The fit by the last kernel, with NaN where that fails too."""
    found = fit(p, rcond, plan, plan.last, for_rule)
    return Fit(*nan_unless(found.rank >= 0, found[:5]), *found[5:])
