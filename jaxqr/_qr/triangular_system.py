"""T X = B for a triangular T, as a transformable function.

With E the tangent of T, dX = T⁻¹ (dB − E X). In reverse, B̄ = T⁻ᴴ X̄ and T̄ = −B̄ Xᴴ, of which only
the triangle counts.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, transpose, tril, triu
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import all_finite, column_sizes, safe_exponents, scaled
from jaxqr._lanes.triangular import solve_without_call
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


def _triangle(t: Array, lower: bool, unit: bool) -> Array:
    """The entries of T that are read, and zeros."""
    return tril(t, -unit) if lower else triu(t, unit)


def _substitute(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """T⁻¹ B, with NaN in each column that is not finite, as all are if T is singular.

    Small equations are first scaled up, or their products could underflow and pass for zero.
    """
    sizes = column_sizes(_triangle(transpose(t), not lower, unit))
    if not unit:
        t, b = (scaled(x, -safe_exponents(sizes)[:, None]) for x in (t, b))
    x = solve_without_call(t, b, lower=lower, unit=unit)
    return nan_unless(all_finite(sizes) & jnp.isfinite(column_sizes(x)), x)


@functools.cache  # so that equal calls share what was compiled
def _operation(lower: bool, unit: bool) -> Operation:
    def jvp(args: Any, results: Any, tangents: Any) -> tuple[Array]:
        dt, db = tangents
        change = db - matmul(_triangle(dt, lower, unit), results[0])
        return (_substitute(args[0], change, lower, unit),)

    def vjp(args: Any, results: Any, cotangents: Any) -> tuple[Array, Array]:
        b_bar = _substitute(adjoint(args[0]), cotangents[0], not lower, unit)
        return _triangle(-outer(b_bar, results[0]), lower, unit), b_bar

    return Operation(
        lambda t, b: [_substitute(t, b, lower, unit)],
        lambda t, b: [b],
        Rule(1, jvp, vjp),
        columns=((1,), (0,)),
    )


def solve(t: Array, b: Array, trans: str = "N", lower: bool = False, unit: bool = False) -> Array:
    """Solve with T itself ("N"), its transpose ("T") or its adjoint ("C"), for one problem."""
    if trans != "N":
        t, lower = transpose(t) if trans == "T" else adjoint(t), not lower
    return _operation(lower, unit)(t, b)[0]
