"""The kernel around every method: scale the problem, solve it, and scale back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.scaling import ldexp, scaled
from jaxqr._lanes.thresholds import tries_gram_matrix
from jaxqr._lstsq.problem import Exponents, Problem
from jaxqr._lstsq.reduction import widened
from jaxqr._lstsq.solution import Method


class Fit(NamedTuple):
    """The three results, then what their derivative reuses: Z, and whether it is of a scaled A.

    Only shapes that try the Gram matrix say whether Z is `Solution.inexact`.
    """

    x: Array
    residuals: Array
    rank: Array
    z: Array
    is_scaled: Array
    inexact: Array | None = None


def fit(given: Problem, rcond: Array | None, method: Method, scale_a: bool = True) -> Fit:
    """x is left as the method gave it where the rank is −1."""
    exponents, valid, valid_b = Exponents.of(given, scale_a)
    p, n = exponents.problem(given), given.a.shape[1]
    found = method(widened(p) if p.is_wide else p, rcond)
    x, z = found.x[-n:], found.z[-n:]
    if found.misfit is None:
        residuals = given.misfit(scaled(p.residual(x), exponents.b))
    else:
        residuals = ldexp(found.misfit, 2 * exponents.root_misfit)
    x, residuals = nan_unless(valid_b, (exponents.times_x(x), residuals))
    flag = jnp.full(valid.shape, scale_a)
    inexact = None
    if tries_gram_matrix(*p.a.shape[:2]):
        inexact = jnp.zeros_like(flag) if found.inexact is None else found.inexact
    return Fit(x, residuals, jnp.where(valid, found.rank, -1), z, flag, inexact)


def restored(given: Problem, found: Fit, scale_a: bool) -> tuple[Exponents, Problem, Array, Array]:
    """The scaled problem that a fit solves, with x and Z in its units."""
    exponents = Exponents.of(given, scale_a)[0]
    z = found.z
    if exponents.a is not None:
        z = scaled(z, jnp.where(found.is_scaled, 0, exponents.a)[:, None])
    return exponents, exponents.problem(given), exponents.times_x(found.x, -1), z
