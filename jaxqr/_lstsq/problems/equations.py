"""A x = b of any shape and rank, where each equation may be in units of its own.

`lstsq` takes a row that is tiny beside the others for rounding error. Here it counts: the rank is
decided with the rows at equal sizes, so that A and its transpose get the same one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import or_else, repair
from jaxqr._lanes.indexing import zeros
from jaxqr._lanes.scaling import column_sizes, eps, exponent, ldexp, power_of_two, row_sizes, scaled
from jaxqr._lanes.sums import every, largest
from jaxqr._lstsq import fit
from jaxqr._lstsq import solve as least_squares
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.plan import FULL_RANK_ONLY, Plan
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems import square
from jaxqr._target.floats import limit
from jaxqr._target.thresholds import FEW_PASSES
from jaxqr._transform.operation import Attempt, Operation


def _with_even_rows(a: Array, b: Array) -> tuple[Problem, Array]:
    """The same fit with rows of equal size, whose true sizes have become weights.

    Also returns exponents e: the solution of A x = b is 2ᵉ times that of the new problem.
    """
    sizes = row_sizes(a)
    top, sides = exponent(largest(sizes)), exponent(column_sizes(b))
    rows = jnp.where(sizes > 0, exponent(sizes) - top, 0)
    rows = jnp.maximum(rows, limit(a.dtype, lambda f: f.minexp // 2))
    a, b = ldexp(a, -(rows + top)[:, None]), ldexp(b, -rows[:, None] - sides)
    return Problem(a, b, power_of_two(2 * rows, a.dtype)), sides - top


def _spares_small_rows(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether a tall fit keeps half its digits, or else has no small rows that may be the cause."""

    def has_even_rows() -> Array:
        sizes = row_sizes(p.a)
        return every((sizes == 0) | (sizes >= eps(p.a) ** 0.25 * largest(sizes)))

    return or_else(square.keeps_half_the_digits(p, rcond, found), has_even_rows)


def _fast(a: Array, b: Array, method: str) -> Attempt:
    """An ordinary fit will do, unless it drowns small rows. A wide one never mixes its rows."""
    m, n = a.shape[:2]
    if m == n:
        return square.fast(a, b)
    if method != "auto":
        return None
    plan = Plan.of(Problem(a, b), None, "fast")
    route = plan.last._replace(tests=plan.last.tests + (_spares_small_rows,) * (m > n))
    found = fit.fit(Problem(a, b), None, plan, route, for_rule=False)
    return [found.x], found.rank >= 0


def _general(a: Array, b: Array, method: str) -> tuple[Array]:
    """A⁻¹ B if there is an inverse, and else the fit."""

    def fitted() -> Array:
        p, e = _with_even_rows(a, b)
        plan = Plan.of(p, None, method)

        def general() -> Array:
            return fit.last(p, None, plan, for_rule=False).x

        attempt = None if method == "auto" else fit.first(p, None, plan, for_rule=False)
        return ldexp(
            general() if attempt is None else repair(~attempt[1], general, attempt[0][0]), e
        )

    if len(a) != a.shape[1]:
        return (fitted(),)
    x, is_singular = square.general(a, b)
    return (repair(is_singular, fitted, x),)


_operation = Operation(
    _general,
    lambda a, b, method: [zeros(a.shape[1], b.shape[1], b)],
    fast=_fast,
    columns=((1,), (0,)),
    tiling=FEW_PASSES,
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _at_any_rank(a: Array, b: Array, method: str) -> Array:
    return _operation(a, b, method=method)[0]


@_at_any_rank.defjvp
def _at_any_rank_jvp(method: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    def fitted(a: Array, b: Array) -> Array:
        p, e = _with_even_rows(a, b)
        return ldexp(least_squares.lstsq(p.a, p.b, weights=p.weights, method=method)[0], e)

    return _at_any_rank(*primals, method), jax.jvp(fitted, primals, tangents)[1]


def solve(a: Array, b: Array, method: str) -> Array:
    """The shortest least-squares solution, for columns B."""
    if method not in FULL_RANK_ONLY:
        return _at_any_rank(a, b, method)
    if 0 < len(a) <= a.shape[1]:  # every equation will hold, so it may be multiplied by anything
        rows = -exponent(row_sizes(a))[:, None]
        a, b = scaled(a, rows), scaled(b, rows)
    return least_squares.lstsq(a, b, method=method)[0]
