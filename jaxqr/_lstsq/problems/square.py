"""A square system, solved as accurately as by LU however its rows and columns are scaled.

QR does not notice the units of the columns, but a long row drowns the short ones. So the general
kernel evens the matrix out first, and both kernels refine x by its residual (Skeel, 1980).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repeat, select
from jaxqr._lanes.indexing import adjoint, diagonal, transpose, with_diagonal
from jaxqr._lanes.products import inner, matmul, matvec
from jaxqr._lanes.scaling import column_sizes, eps, exponent, is_finite, ldexp, magnitude, nonzero
from jaxqr._lanes.sums import largest, least, total
from jaxqr._lanes.triangular import library_solve
from jaxqr._lstsq.fit import fit
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.plan import Plan
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import householder
from jaxqr._qr.rank import independence
from jaxqr._target.floats import limit
from jaxqr._target.thresholds import FEW_PASSES
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.placement import placed_alike

_FAR = 1 << 30  # beyond any difference of exponents
_MAX_SCALINGS = 6

# Rounding leaves a singular matrix with a condition number of at least this over eps.
_SINGULAR = 0.5


def keeps_half_the_digits(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether κ² eps < 1, or nearly, for the condition number κ of the columns at unit length.

    This is far stricter than the test for full rank, and needs only the probes.
    """
    seen = found.evidence
    assert seen is not None
    return independence(seen.lengths[:, None] * seen.inverse.estimate()) > eps(p.a) ** 0.5


def fast(a: Array, b: Array) -> Attempt:
    """Solve as a fit, and correct x once. That squares the error κ·eps: enough if κ² eps < 1."""
    given = Problem(a, b)
    plan = Plan.of(given, None, "fast")

    def corrected(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
        found = plan.last.method(p, rcond, with_q)
        assert found.evidence is not None
        dx = found.evidence.inverse.solve_gram(p.correlate(p.residual(found.x)))
        return found._replace(x=found.x + dx)

    route = plan.last._replace(method=corrected, tests=(keeps_half_the_digits,))
    found = fit(given, None, plan, route, for_rule=False)
    return [found.x], found.rank >= 0


def row_exponents(a: Array, columns: Array) -> Array:
    """The exponent of the largest entry in each row, after column j is divided by 2^columns[j]."""
    lack = jnp.where(a == 0, _FAR, columns - exponent(magnitude(a)))
    lack = least(transpose(lack), core=2)
    return jnp.where(lack == _FAR, 0, -lack)


def first_scaling(a: Array) -> Array:
    """A first choice of the powers of two by which to divide the columns, as exponents.

    It tries three guesses: that the columns are in odd units, that the rows are, and that both are
    alike. Each brings every entry below 2, and the one that leaves the largest determinant wins.
    """

    def guess(columns: Array) -> tuple[Array, Array]:
        rows = row_exponents(a, columns)
        columns = row_exponents(transpose(a), rows)
        return total(rows + columns), columns

    best = guess(exponent(column_sizes(a)))
    for other in guess(jnp.zeros_like(best[1])), guess(exponent(magnitude(diagonal(a))) // 2):
        best = select(other[0] < best[0], other, best)
    return best[1]


class _Factored(NamedTuple):
    """Q R = B, where Bᵢⱼ is Aᵢⱼ divided by 2^(rows[i] + columns[j])."""

    rows: Array
    columns: Array
    q: Array
    r: Array
    growth: Array  # about the sums along the rows of |B⁻¹| |B|

    @classmethod
    def of(cls, a: Array, columns: Array) -> "_Factored":
        rows = row_exponents(a, columns)
        even = ldexp(a, -rows[:, None] - columns)
        q, r = householder(even)
        r = with_diagonal(r, jnp.maximum(diagonal(r).real, eps(r) / 4))  # for a finite inverse
        inverse = library_solve(r, adjoint(q))
        sums = total(transpose(abs(even)), core=2)
        sums = nonzero(jnp.maximum(sums, total(sums) / len(a)))  # QR spreads its errors over rows
        return cls(rows, columns, q, r, matvec(abs(inverse), sums))

    @property
    def error(self) -> Array:
        """Skeel's condition number of B, times eps."""
        return largest(self.growth) * eps(self.r)


def _well_scaled(a: Array) -> _Factored:
    """Scale and factor A again and again, until it is well conditioned or the attempts run out.

    Each round divides the columns by their growth, a step towards the best scaling (Bauer, 1963).
    """

    def step(count: Array, last: _Factored) -> _Factored:
        return _Factored.of(a, last.columns - jnp.where(count == 0, 0, exponent(last.growth)))

    columns = first_scaling(a)
    start = _Factored(columns, columns, a, a, jnp.full(columns.shape, jnp.inf, a.real.dtype))
    return repeat(step, start, lambda found: found.error > 1 / 64, _MAX_SCALINGS)


def general(a: Array, b: Array) -> tuple[Array, Array]:
    """A⁻¹ B, and whether A is singular."""
    rows, columns, q, r, _ = found = _well_scaled(a)
    regular = is_finite(a) & (found.error < _SINGULAR)
    valid = regular & jnp.isfinite(column_sizes(b))
    sides = row_exponents(transpose(b), rows)
    a, b = ldexp(a, -rows[:, None] - columns), ldexp(b, -rows[:, None] - sides)

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x = state[0] + library_solve(r, inner(q, state[1]))
        residual, terms = b - matmul(a, x), matmul(magnitude(a), magnitude(x)) + magnitude(b)
        # The rounding error of a large row must not leak into the small entries of x.
        return x, jnp.where(magnitude(residual) > eps(a) * terms, residual, 0)

    across_the_range = limit(a.dtype, lambda f: 2 * f.maxexp // f.nmant)
    start = jnp.zeros_like(b), jnp.where(valid, b, 0)
    x, _ = repeat(correct, start, lambda state: column_sizes(state[1]) > 0, across_the_range)
    return nan_unless(valid, ldexp(x, sides - columns[:, None])), ~regular


_solve = Operation(
    lambda a, b: general(a, b)[:1],
    lambda a, b: [b],
    fast=fast,
    columns=((1,), (0,)),
    tiling=FEW_PASSES,
)


def solve(a: Array, b: Array) -> Array:
    """A⁻¹ B, or NaN if A is singular to working precision. Each derivative is another solve."""
    a, b = placed_alike([a, b])
    fixed = lax.stop_gradient(a)
    return lax.custom_linear_solve(
        lambda x: matmul(a, x),
        b,
        solve=lambda _, y: _solve(fixed, y)[0],
        transpose_solve=lambda _, y: _solve(transpose(fixed), y)[0],
    )
