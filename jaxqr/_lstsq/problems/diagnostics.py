"""Leverage and log det G, from the factors M Z = Q that a fit has kept.

Z turns the matrix G of the normal equations into the identity, so the leverage is in the rows of Q
and the determinant follows from that of Z. If the problem moves and Z stays, G becomes I + D. The
powers of D then give the derivatives of both, to any order and with no further solve.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import (
    Index,
    adjoint,
    diagonal,
    eye,
    index,
    scan,
    take,
    transpose,
    triu,
    zeros,
)
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import divide, magnitude, nonzero, norm, real_inner, squared_lengths
from jaxqr._lanes.sums import argmax, pick, total
from jaxqr._lstsq import fit
from jaxqr._lstsq.augmented import Augmented, Conditioning, System
from jaxqr._lstsq.fit import Fit, Kept
from jaxqr._lstsq.plan import Plan, Route
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solve import operation
from jaxqr._qr.cholesky_qr import first_order_inverse
from jaxqr._target.fusion import stored
from jaxqr._transform.operation import Attempt, Operation

# Q is taken as it is if it is orthonormal to about this many eps.
_HARMLESS = 64


def _basis(augmented: Augmented) -> Array:
    """Q, formed now if the method has not done so."""
    z, q, known, passes, _ = augmented.factors
    if q is None:
        return matmul(augmented.m, z)
    if known is not None and passes is not None:
        return jnp.where(passes > 0, q, matmul(augmented.m, z))
    return q


def _is_nearly_orthonormal(augmented: Augmented) -> Array:
    """Whether the `_basis` can be used as it is."""
    z, _, known, passes, _ = augmented.factors
    known = known or Conditioning.of(jnp.sqrt(squared_lengths(augmented.m)), z)
    is_good = jnp.maximum(known.amplification, known.condition) <= _HARMLESS
    return is_good if passes is None else is_good & (passes <= 1)


def _improved(q: Array, z: Array) -> tuple[Array, Array]:
    """Q and Z after one more step of Cholesky QR.

    The step also gives their own digits to the tiny entries of a heavy row, which a derivative
    multiplies by the size of that row.
    """
    t = stored(first_order_inverse(inner(q, q) - eye(len(z), len(z), z)))
    return matmul(q, t), matmul(z, t)


def _pivots(z: Array) -> Array:
    """Those of Gaussian elimination, which is exact if Z is a triangle with its rows shuffled."""

    def step(rest: Array, j: Index) -> tuple[Array, Array]:
        column = stored(take(rest, j, 1))
        i = argmax(magnitude(column))
        row = pick(rest, i)
        rest -= (column / take(row, j))[:, None] * row
        return jnp.where(index(rest) == i, 0, rest), take(row, j)

    return scan(step, z, len(z))[1]


def _following(overlaps: Array, order: int, *bases: Array) -> Sequence[Array]:
    """Take out of each column of these bases what it has gained along the columns before it.

    That changes no span and no determinant. It spares higher derivatives the square of the change
    in a heavy row, which would have to cancel.
    """
    return [b - matmul(b, triu(change(overlaps), 1)) for b in bases] if order > 1 else bases


def _series(d: Array, y: Array, order: int) -> tuple[Array, Array]:
    """Y (I + D)⁻¹ and log det(I + D), to this order in D."""
    power, term, log = -d, y, jnp.zeros_like(d[0, 0].real)
    for k in range(1, order + 1):
        term = -matmul(term, d)
        y, log, power = y + term, log - total(diagonal(power).real) / k, -matmul(power, d)
    return y, log


def _diagonal_of_outer(x: Array, y: Array) -> Array:
    """The real part of the diagonal of X Yᴴ."""
    return real_inner(transpose(x), transpose(y))


def _tall(system: System, q: Array, z: Array, order: int) -> tuple[Array, Array]:
    """The leverage and the change of log det. With B = A Z, the former is in W B (I + D)⁻¹ Bᴴ."""
    p, q = system.problem, q[system.problem.ridge_rows :]
    if order == 0:
        return _diagonal_of_outer(q, q), jnp.zeros_like(z[0, 0].real)
    fixed = system._replace(problem=lax.stop_gradient(p))
    b = fixed.unweighted(q, None, -z) + matmul(change(p.a), z)
    b, z = _following(inner(lax.stop_gradient(p.weigh(b)), b), order, b, z)
    d = change(inner(b, p.weigh(b)) + inner(z, system.beta(z)))
    weighted, log = _series(d, p.weigh(b), order)
    return _diagonal_of_outer(weighted, b), log


def _wide(system: System, q: Array, z: Array, order: int) -> tuple[Array, Array]:
    """The same from K = U A Aᴴ V + λ I, where U V = W. The leverage is in I − λ K⁻¹.

    U and V are the square roots of the weights. Those have no derivative at zero, so there U is 1
    and V the weight. Z then needs other entries in that row to invert K from the right.
    """
    p, ones = system.problem, jnp.ones_like(z[:, :1].real)
    leverage, log = ones[:, 0], jnp.zeros_like(ones[0, 0])
    if p.ridge is not None:
        fixed, q, w = lax.stop_gradient(p), q[len(z) :], p.weigh(ones)
        u = jnp.sqrt(nonzero(w))
        left, right, y = u * p.a, divide(w, u) * p.a, z
        if order and p.weights is not None:
            y -= system._replace(problem=fixed).absent(matmul(fixed.a, q))
        b = q + change(inner(right, y))
        c = q + change(inner(left, z)) + inner(fixed.a, jnp.where(w == 0, z, 0))
        b, c, y, z = _following(inner(q, b), order, b, c, y, z)
        d = change(inner(c, b) + p.ridge * inner(z, y))
        inverse, log = _series(adjoint(d), z, order)
        leverage -= p.ridge * _diagonal_of_outer(y, inverse)
        # Where that cancels, take it from U A Aᴴ V K⁻¹.
        small = _diagonal_of_outer(matmul(left, b), inverse)
        is_small = leverage < 1 / 16
        if order:  # in a row much longer than √λ, the derivative of `small` cancels instead
            is_small &= _diagonal_of_outer(left, left) < 4 * p.ridge
        leverage = jnp.where(is_small, small, leverage)
    return leverage, log


def _expansion(system: System, order: int) -> tuple[Array, Array, Array]:
    """The leverage and the change of log det, to this order; and the Z that they refer to."""
    p, q, z = system.problem, _basis(system.augmented), system.augmented.factors.z

    def expand(q: Array, z: Array) -> tuple[Array, Array, Array]:
        return *(_wide if p.is_wide else _tall)(system, q, z, order), z

    def from_improved_factors() -> tuple[Array, Array, Array]:
        return expand(*_improved(q, z))

    def with_dependent_rows() -> Array:
        outside = system._replace(smooth=order > 0).other().solve(eye(len(z), len(z), z), None)[0]
        return 1 - diagonal(outside).real

    if order > 0:
        leverage, log, z_used = from_improved_factors()
    else:
        needed = ~_is_nearly_orthonormal(system.augmented)
        leverage, log, z_used = repair(needed, from_improved_factors, expand(q, z))
    leverage = system.if_deficient(with_dependent_rows, leverage) if p.is_wide else leverage
    return leverage if p.missing is None else jnp.where(p.missing[:, 0], 0, leverage), log, z_used


def _without_sides(p: Problem, kept: Kept) -> tuple[Problem, Kept]:
    """With zeros for b, on which neither leverage nor determinant depends."""
    units = kept.units._replace(b=jnp.zeros((1, *p.a.shape[2:]), kept.units.b.dtype))
    return p._replace(b=zeros(len(p.a), 1, p.a)), kept._replace(units=units)


def _values(given: Problem, found: Fit, plan: Plan, route: Route) -> tuple[Array, Array]:
    """The leverage, and log det MᴴM in the caller's units."""
    (p, kept), rank = _without_sides(given, found.kept), found.rank
    kept = kept.only_of(route, plan) if route == plan.first else kept
    system = kept.system(p, plan, None if route.is_triangular else rank)
    leverage, _, z = _expansion(system, 0)
    leverage = jnp.clip(leverage, 0, 1)
    leverage = leverage if p.weights is None else jnp.where(p.weights == 0, 0, leverage)

    if route.is_triangular:
        logdet = -2 * total(jnp.log(abs(diagonal(z))))
    else:  # the weights of a wide fit scale the rows of Z
        rows = nonzero(norm(system.augmented.m, core=2)) if p.is_wide else jnp.ones_like(z[0].real)
        logdet = 2 * total(jnp.log(rows) - jnp.log(abs(_pivots(rows[:, None] * z))))
        logdet = jnp.where(rank < len(z), -jnp.inf, logdet)
    logdet += math.log(4) * kept.units.volume(len(z)).astype(logdet.dtype)
    return nan_unless(rank >= 0, (leverage, logdet))


def _first(p: Problem, rcond: None, plan: Plan, for_rule: bool) -> Attempt:
    if (attempt := fit.first(p, rcond, plan, for_rule)) is None or plan.first is None:
        return None
    found, trusted = attempt
    return found._replace(statistics=_values(p, found, plan, plan.first)), trusted


def _last(p: Problem, rcond: None, plan: Plan, for_rule: bool) -> Fit:
    found = fit.last(p, rcond, plan, for_rule)
    return found._replace(statistics=_values(p, found, plan, plan.last))


def _placeholders(p: Problem, rcond: None, plan: Plan, for_rule: bool) -> Fit:
    values = jnp.zeros(len(p.a), p.a.real.dtype), jnp.zeros((), p.a.real.dtype)
    return fit.placeholders(p, rcond, plan, for_rule)._replace(statistics=values)


def _moving(
    p: Problem, kept: Kept, rank: Array, values: tuple[Array, Array], plan: Plan, order: int
) -> tuple[Array, Array]:
    """The `_values`, as functions of the problem to this order."""
    if order == 0:
        return values
    leverage, log, _ = _expansion(kept.system(p, plan, rank if plan.any_rank else None), order)
    failed = jnp.where(rank < 0, jnp.nan, 1)
    log = jnp.where(jnp.isinf(values[1]), 0, log)
    return values[0] + failed * change(leverage), values[1] + failed * log


def _unmoved(p: Problem, kept: Kept, rank: Array, values: Any, **options: Any) -> Any:
    return values


def diagnostics(p: Problem, rows: int, method: str) -> Sequence[Array]:
    """x, the residual, the leverage, log det G and the rank.

    ``rows`` is the number of rows of data. Any rows above those stand for a penalty.

    The kernels of the fit also give the `_values`, while Q is still in the cache. The rule of the
    fit ignores those, so a second operation gives them their derivatives.
    """
    plan, (m, n) = Plan.of(p, None, method), p.a.shape
    kernels: Any = {"kernel": _last, "fast": _first, "placeholders": _placeholders}
    fitting = dataclasses.replace(operation(plan), **kernels)
    x, _, residual, _, _, rank, kept, values = fitting(p, None, plan=plan, for_rule=True)
    moving, args = Operation(_moving, _unmoved, tiling=fitting.tiling), _without_sides(p, kept)
    leverage, logdet = moving(*args, rank, values, plan=plan, order=0)
    if p.is_wide:  # G has n − m more eigenvalues, and each is the ridge
        ridge = jnp.zeros_like(logdet) if p.ridge is None else p.ridge
        more = (n - m) * jnp.log(nonzero(ridge))
        logdet = jnp.where((ridge == 0) & (rank >= 0), -jnp.inf, logdet + more)
    if (weights := p.weights if p.mask is None else p.mask) is not None:
        residual = jnp.where(weights[:, None] == 0, 0, residual)
    return x, residual[m - rows :], leverage[m - rows :], logdet, rank
