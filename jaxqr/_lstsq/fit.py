"""The kernel around every method: scale the problem, solve it, and scale back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import zeros
from jaxqr._lanes.scaling import ldexp, scaled
from jaxqr._lstsq.exponents import Exponents
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import widened
from jaxqr._lstsq.solution import Method
from jaxqr._target.fusion import after
from jaxqr._target.thresholds import tries_gram_matrix


class Fit(NamedTuple):
    """The three results, then what their derivative reuses: Z, and whether it is of a scaled A.

    Only shapes that try the Gram matrix say whether Z is `Solution.inexact`. With an rcond or with
    weights, a member is ``special`` if it was truncated or is stiff. It then has a derivative of
    its own, which reads ``basis``.
    """

    x: Array
    residuals: Array
    rank: Array
    z: Array
    is_scaled: Array
    inexact: Array | None = None
    special: Array | None = None
    basis: Array | None = None

    @classmethod
    def of(cls, given: Problem, arrays: Sequence[Any]) -> "Fit":
        """From its arrays alone."""
        gap: list[Any] = [] if tries_gram_matrix(*given.a.shape[:2]) else [None]
        return cls(*[*arrays[:5], *gap, *arrays[5:]])

    @classmethod
    def zero(cls, given: Problem, rcond: Array | None) -> "Fit":
        """All the fields that this problem has."""
        (m, n, *lanes), k, size = given.a.shape, given.b.shape[1], given.full_rank
        x, no = zeros(n, k, given.a), jnp.zeros(lanes, bool)
        found = cls(x, zeros(1, k, x)[0].real, no.astype(jnp.int32), zeros(n, size, x), no)
        if tries_gram_matrix(m, n):
            found = found._replace(inexact=no)
        if rcond is None and given.weights is None:
            return found
        return found._replace(special=no, basis=zeros(n, m if rcond is None else size, x))


def fit(given: Problem, rcond: Array | None, method: Method, scale_a: bool = True) -> Fit:
    """x is left as the method gave it where the rank is −1."""
    exponents, valid, valid_b = Exponents.of(given, scale_a)
    p, n = exponents.problem(given.counted()), given.a.shape[1]
    found = method(widened(p) if p.is_wide else p, rcond)
    x, z = found.x[-n:], found.z[-n:]
    if found.misfit is None:
        residuals = given.misfit(scaled(p.residual(x), exponents.b))
    else:
        residuals = ldexp(found.misfit, 2 * exponents.root_misfit)
    x, residuals = nan_unless(valid_b, (exponents.times_x(x), residuals))
    rank, is_scaled = jnp.where(valid, found.rank, -1), jnp.full(valid.shape, scale_a)
    result = Fit(x, residuals, rank, z, is_scaled, *Fit.zero(given, rcond)[5:])
    if found.inexact is not None:
        result = result._replace(inexact=found.inexact)
    if found.basis is not None:
        result = result._replace(special=(rank >= 0) & (rank < p.full_rank), basis=found.basis[-n:])
    return result


def in_units(exponents: Exponents, given: Problem) -> Problem:
    """The problem as its derivative reads it."""
    return exponents.problem(given).present()


def restored(given: Problem, found: Fit, scale_a: bool) -> tuple[Exponents, Problem, Array, Array]:
    """The scaled problem that a fit solves, with x and Z in its units."""
    given = given._replace(a=after(found.rank, given.a)) if scale_a else given
    exponents = Exponents.of(given, scale_a)[0]
    z = found.z
    if exponents.a is not None:
        z = scaled(z, jnp.where(found.is_scaled, 0, exponents.a)[:, None])
    return exponents, in_units(exponents, given), exponents.times_x(found.x, -1), z
