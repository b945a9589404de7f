"""A x = b of any shape and rank, where each equation may be in units of its own.

`lstsq` takes a row that is tiny beside the others for rounding error. Here it counts: the rank is
decided with the rows at equal sizes, so that A and its transpose get the same one.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import transpose, zeros
from jaxqr._lanes.scaling import column_sizes, eps, exponent, ldexp, power_of_two, scaled
from jaxqr._lanes.sums import every, largest
from jaxqr._lstsq import solve as least_squares
from jaxqr._lstsq.methods import choice, stiff
from jaxqr._lstsq.methods.full_rank import Candidate, is_certain
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems import square
from jaxqr._target.floats import limit
from jaxqr._target.thresholds import FEW_PASSES
from jaxqr._transform.operation import Attempt, Operation


def _with_even_rows(a: Array, b: Array) -> tuple[Problem, Array]:
    """The same fit with rows of equal size, whose true sizes have become weights.

    Also returns exponents e: the solution of A x = b is 2ᵉ times that of the new problem.
    """
    sizes = column_sizes(transpose(a))
    top, sides = exponent(largest(sizes)), exponent(column_sizes(b))
    rows = jnp.where(sizes > 0, exponent(sizes) - top, 0)
    rows = jnp.maximum(rows, limit(a.dtype, lambda f: f.minexp // 2))
    a, b = ldexp(a, -(rows + top)[:, None]), ldexp(b, -rows[:, None] - sides)
    return Problem(a, b, power_of_two(2 * rows, a.dtype)), sides - top


def _has_even_rows(a: Array) -> Array:
    sizes = column_sizes(transpose(a))
    return every((sizes == 0) | (sizes >= eps(a) ** 0.25 * largest(sizes)))


def _fast(a: Array, b: Array, method: str) -> Attempt:
    """An ordinary fit will do, unless it loses half its digits and small rows may be the cause."""
    m, n = a.shape[:2]
    if m == n:
        return square.fast(a, b)
    if method != "auto":
        return None

    def test(p: Problem, rcond: Array | None, found: Candidate) -> Array:
        certain = is_certain(p, rcond, found)
        if p.is_wide:  # its rows are never mixed
            return certain
        enough = square.keeps_half_the_digits(found)
        return certain & repair(~enough, lambda: _has_even_rows(a), enough)

    found = choice.first_fit(Problem(a, b), None, test=test)
    return [found.x], found.rank >= 0


def _general(a: Array, b: Array, method: str) -> tuple[Array]:
    """A⁻¹ B if there is an inverse, and else the fit."""

    def fitted() -> Array:
        p, e = _with_even_rows(a, b)
        found = stiff.solve(p) if method == "auto" else least_squares.general(p, None, method)
        return ldexp(nan_unless(found.rank >= 0, found.x), e)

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
    if method not in choice.FULL_RANK_ONLY:
        return _at_any_rank(a, b, method)
    if 0 < len(a) <= a.shape[1]:  # every equation will hold, so it may be multiplied by anything
        rows = -exponent(column_sizes(transpose(a)))[:, None]
        a, b = scaled(a, rows), scaled(b, rows)
    return least_squares.lstsq(a, b, method=method)[0]
