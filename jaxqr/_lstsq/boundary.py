"""The boundary between a caller's problem and a method: mask and scale it, then map x back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.scaling import scaled
from jaxqr._lstsq.methods.solution import Method
from jaxqr._lstsq.plain import widened
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units
from jaxqr._target.fusion import after

# The routes by which a member of a batch can be solved. Its derivative depends on which it took.
UNSCALED = 0  # by a fast method, on A as it is
INEXACT = 1  # the same, with a Z from the Gram matrix that needs correcting
SCALED = 2  # on scaled columns
EXPANDED = 3  # cut by an rcond, or stiff: its derivative comes from a Taylor expansion


class Fit(NamedTuple):
    """The results of `lstsq`, and then what their derivative reuses.

    Attributes:
        z: `Solution.z`, in the units of the route.
        route: One of the four above.
        basis: What the expansion reads, in a call that can take that route.
    """

    x: Array
    residuals: Array
    rank: Array
    z: Array
    route: Array
    basis: Array | None = None

    def unless_failed(self) -> "Fit":
        """The fit, with NaN where its rank is −1."""
        x, residuals, z = nan_unless(self.rank >= 0, (self.x, self.residuals, self.z))
        return self._replace(x=x, residuals=residuals, z=z)

    def only_if(self, trusted: Array) -> "Fit":
        """The fit, with a rank of −1 where it is not ``trusted``."""
        return self._replace(rank=jnp.where(trusted, self.rank, -1))


def fit(given: Problem, rcond: Array | None, method: Method, scale_a: bool = True) -> Fit:
    """Solve ``given`` by ``method``. Where that fails, only the rank says so."""
    given, units, n = given.without_unused_rows(), Units.of(given, scale_a), given.a.shape[1]
    p = units.problem(given)
    found = method(widened(p) if p.is_wide else p, rcond)
    x, z = found.x[-n:], found.z[-n:]
    residuals = given.misfit(scaled(p.residual(x), units.b))
    x, residuals = nan_unless(units.valid_b, (units.times_x(x), residuals))
    rank = jnp.where(units.valid, found.rank, -1)
    route = jnp.where(found.inexact, INEXACT, jnp.full_like(rank, SCALED if scale_a else UNSCALED))
    if found.basis is None:
        return Fit(x, residuals, rank, z, route)
    is_cut = (rank >= 0) & (rank < p.full_rank)
    return Fit(x, residuals, rank, z, jnp.where(is_cut, EXPANDED, route), found.basis[-n:])


def restored(
    given: Problem, found: Fit, scale_a: bool = True, scale_b: bool = True
) -> tuple[Units, Problem, Array, Array]:
    """Scale a solved problem again: return the units, and the problem, x and Z in those units."""
    given = given._replace(a=after(found.rank, given.a)) if scale_a else given
    units, z = Units.of(given, scale_a), found.z
    if not scale_b:
        units = units._replace(b=jnp.zeros_like(units.b))
    if units.a is not None:
        z = scaled(z, jnp.where(found.route >= SCALED, 0, units.a)[:, None])
    return units, units.for_derivative(given), units.times_x(found.x, -1), z
