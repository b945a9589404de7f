"""Least squares with bounds, and perhaps equations: reduce A once, then search each column of B.

The derivative is that of the fit on the columns in use, with the others held where they rest.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import beside, diagonal, eye, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import (
    column_sizes,
    eps,
    exponent,
    ldexp,
    nonzero,
    norm,
    row_sizes,
    scaled,
)
from jaxqr._lanes.sums import largest, least, some
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors, Pair, System, solve_in_blocks
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._lstsq.problems.search import Found, search
from jaxqr._qr.householder import triangularize
from jaxqr._target.floats import limit
from jaxqr._target.primitives import precision_of
from jaxqr._target.thresholds import SMALL_STEPS
from jaxqr._transform.operation import Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.primitive import numpy_semantics

# An exponent far below that of any number.
_NOTHING = -(1 << 14)


def _is_wide(p: Problem) -> bool:
    return p.is_wide and p.ridge is None


def _triangle(p: Problem, system: Array) -> Array:
    """[R QᵀB], by reflecting into n extra rows on top: those of the ridge, or else zeros.

    A row of A as the pivot would mix its part of B, however large, into unrelated columns.
    """
    n = p.a.shape[1]
    top = p.measure(eye(n, system.shape[1], system)) * (0 if p.ridge is None else jnp.sqrt(p.ridge))
    return triangularize(jnp.concatenate([top, system]), n)[1]


def _has_drowned_rows(given: Problem) -> Array:
    """Whether the weights are over 1/eps apart, and do not just even out rows in other units."""
    p, (heaviest, lightest) = given.without_unused_rows(), given.extreme_weights()
    sizes = row_sizes(p.whiten(p.a / nonzero(column_sizes(p.a))))
    is_light = (sizes > 0) & (sizes <= eps(sizes) ** 0.2 * largest(sizes))
    if p.counted is not None:  # the size of a penalty is part of its weight
        heaviest = scaled(heaviest, 2 * abs(p.excess_of_penalty()))
    return (heaviest * eps(sizes) > lightest) & some(is_light)


def _reduce(given: Problem) -> tuple[Array, Array, Array]:
    """R, QᵀB and |A|ᵀ|B|, scaled by `Units`.

    The search does not keep the digits of each row. So R is NaN if rows that weigh less than eps
    times others may decide x.
    """
    units, valid, _ = Units.of(given)
    p, n = units.problem(given.without_unused_rows()), given.a.shape[1]
    system = p.whiten(beside(p.a, p.b))
    r, c = jnp.split(system if _is_wide(p) else _triangle(p, system), [n], axis=1)
    if p.weights is not None:
        weak = least(abs(diagonal(r)) / nonzero(norm(r[:, : len(r)], core=2))) < eps(r) ** 0.5
        valid &= ~((weak | _is_wide(p)) & _has_drowned_rows(given))
    return nan_unless(valid, r), c, inner(abs(p.whiten(p.a)), abs(p.whiten(p.b)))


def _reduce_placeholders(p: Problem) -> list[Array]:
    (m, n), k = p.a.shape, p.b.shape[1]
    size = m if _is_wide(p) else n
    return [jnp.zeros(shape, p.a.dtype) for shape in [(size, n), (size, k), (n, k)]]


def _search_placeholders(r: Array, c: Array, reach: Array, _: Any, equations: Any) -> Found:
    """With no columns, these are the answer."""
    x, d = jnp.zeros_like(reach), c[:0] if equations is None else equations[1]
    return Found(x, x != 0, x, r.T, zeros(len(x), len(d), r), -d.any().astype(jnp.int32))


_reduced = Operation(_reduce, _reduce_placeholders, columns=((1,), (1, 2)))
_search = Operation(search, _search_placeholders, tiling=SMALL_STEPS)


def _keeping_equations(system: System, c: Array, right: Array, f: Array, h: Array) -> Pair:
    """r and x with r + A x = f and C x = h, and with Aᵀ W r − β x = Cᵀ y for some y.

    The ``system`` solves along the directions that keep the equations, and C ``right`` = I.
    """
    p, fixed = system.problem, system._replace(problem=lax.stop_gradient(system.problem))
    own = fixed.problem

    def apply(r: Array, x: Array, y: Array) -> Sequence[Array]:
        return r + matmul(p.a, x), p.correlate(r) - system.beta(x) - inner(c, y), matmul(c, x)

    def solve(f: Array, g: Array, h: Array) -> Sequence[Array]:
        start = matmul(right, h)
        r, x = fixed.solve(f - matmul(own.a, start), g + fixed.beta(start))
        return r, start + x, inner(right, own.correlate(r) - fixed.beta(start + x) - g)

    def solve_transposed(f: Array, g: Array, h: Array) -> Sequence[Array]:
        start = -matmul(right, h)
        s, v = fixed.solve_adjoint(f - own.weigh(matmul(own.a, start)), g + fixed.beta(start))
        return s, start + v, inner(right, g - inner(own.a, s) + fixed.beta(start + v))

    sides = f, zeros(len(right), f.shape[1], f), h
    r, x, _ = solve_in_blocks(apply, solve, solve_transposed, sides)
    return r, x


@jax.custom_jvp
def _tied(p: Problem, held: Array | None, equations: Pair | None, found: Found) -> Pair:
    """The residual and x for one column b, as functions of all but what was ``found``.

    ``held`` is x on the columns that are not in use, and zero on the others.
    """
    return p.residual(found.x[:, None]), found.x[:, None]


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    found = primals[3]

    def solve(p: Problem, held: Array | None, equations: Pair | None) -> Pair:
        # Z is zero on the columns that are not in use, so the solve neither reads nor moves them.
        m = lax.stop_gradient(p).with_ridge_on_top()[0]
        factors = Factors(found.z, conditioning=Conditioning.of(norm(m, core=2), found.z))
        system = System(p, Augmented(m, factors), smooth=equations is None)
        if held is None:
            return system.solve(p.b, None)
        if equations is None:
            r, x = system.solve(p.residual(held), None)
        else:
            c, d = equations
            gap = d[:, None] - matmul(c, held)
            r, x = _keeping_equations(system, c, found.p, p.residual(held), gap)
        return r, held + x

    with precision_of([found.z]), numpy_semantics():
        (r, _), moved = jax.jvp(solve, primals[:3], tangents[:3])
        return (r, _tied(*primals)[1]), moved


def _searched(
    given: Problem,
    units: Units,
    reduced: Sequence[Array],
    bounds: Pair | None,
    equations: Pair | None,
) -> tuple[Array, Array, Found]:
    """x in the caller's units, the misfit, and the `Found`, whose last axis is that of b.

    The bounds and d have a column for each of b. They and C are in the ``units``.
    """
    p = units.for_derivative(given)
    missing = None if p.missing is None else jnp.broadcast_to(p.missing, p.b.shape)
    c, d = equations or (None, None)

    def column(b: Array, missing: Any, sides: Sequence[Array], bounds: Any, d: Any) -> Any:
        equations, held = None if c is None else (c, d), None
        found = _search(reduced[0], *sides, *lax.stop_gradient((bounds, equations)))
        if bounds is not None:
            low, high = bounds
            held = jnp.where(found.used, 0, _resting(found, bounds, low, high, found.x))[:, None]
        own = p._replace(b=b[:, None], missing=None if missing is None else missing[:, None])
        r, x = _tied(own, held, equations, found)
        return r[:, 0], x[:, 0], found

    r, x, found = jax.vmap(column, 1, -1)(p.b, missing, reduced[1:], bounds, d)
    known = jnp.where(found.rank < 0, jnp.nan, 1)
    return units.times_x(known * x), given.misfit(scaled(known * r, units.b)), found


def _resting(found: Found, bounds: Pair, low: Array, high: Array, others: Array) -> Array:
    """``low`` and ``high`` where the x that was found is at its ``bounds``; elsewhere ``others``.

    Of two equal bounds, its slope picks one.
    """
    is_low, is_high = found.x <= bounds[0], found.x >= bounds[1]
    return jnp.where(is_high & (~is_low | (found.slopes > 0)), high, jnp.where(is_low, low, others))


def nnls(given: Problem) -> Sequence[Array]:
    given = placed_alike(given)
    reduced = _reduced(lax.stop_gradient(given))
    x, misfit, found = _searched(given, Units.of(given)[0], reduced, None, None)
    return x, misfit, found.rank


def _largest_exponent(y: Array, shifts: Array | int) -> Array:
    """That of each column of y·2^shifts, which may be out of range. For zeros it is `_NOTHING`."""
    return jnp.where(y == 0, _NOTHING, exponent(abs(y)) + shifts).max(0, initial=_NOTHING)


def _in_units(
    given: Problem, own: Units, nearest: Array, equations: Pair | None
) -> tuple[Units, Pair | None]:
    """Units with room for x, and the equations in them.

    The ``nearest`` point to zero within the bounds, or d, may call for a far larger x than b does.
    """
    assert own.a is not None
    sizes = column_sizes(given.without_unused_rows().b)
    e = jnp.maximum(jnp.where(sizes == 0, _NOTHING, own.b), _largest_exponent(nearest, own.a))
    if equations is not None:
        c, d = equations
        rows = jnp.where(c.any(1), _largest_exponent(c.T, -own.a[:, None]), 0)[:, None]
        e = jnp.maximum(e, _largest_exponent(d, -rows))
    most = limit(given.a.dtype, lambda f: -f.minexp)
    units = own._replace(b=jnp.where(e == _NOTHING, 0, jnp.clip(e, -most, most)).astype(e.dtype))
    return units, equations and (ldexp(c, -rows - own.a), ldexp(d, -rows - units.b))


def bounded(
    given: Problem, c: Array | None, d: Array | None, low: Array, high: Array
) -> Sequence[Array]:
    """x, the misfit and the number of columns in use."""
    equations = None
    if c is not None and d is not None:
        given, d = given.with_as_many_sides(d)
        equations = (c, d) if len(c) else None
    given = given if len(given.a) else given.with_zero_rows(1)
    given, equations, low, high = placed_alike((given, equations, low, high))
    own, (r, *sides) = Units.of(given)[0], _reduced(lax.stop_gradient(given))
    units, equations = _in_units(given, own, jnp.clip(0, low, high), equations)
    assert units.a is not None

    low, high, e = low[:, None], high[:, None], units.a[:, None] - units.b
    r = nan_unless(((low <= high) & (low < jnp.inf) & (high > -jnp.inf)).all(), r)
    reduced = r, *(ldexp(y, own.b - units.b) for y in sides)
    bounds = ldexp(low, e), ldexp(high, e)
    x, misfit, found = _searched(given, units, reduced, bounds, equations)
    # In those units a bound may have underflowed, so the value is taken from the caller's.
    exact = _resting(found, bounds, low, high, jnp.clip(x, low, high))
    return lax.stop_gradient(exact) + change(x), misfit, found.rank
