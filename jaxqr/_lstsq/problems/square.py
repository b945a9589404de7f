"""A square system, solved as accurately as by LU however its rows and columns are scaled.

QR does not notice the units of the columns, but a long row drowns the short ones. So the general
kernel evens the matrix out first, and both kernels refine x by its residual (Skeel, 1980).

An x can be useful although A is singular to working precision, as in interpolation by Gaussians.
So the kernels take a ``share``: an x that leaves no more than that share of b is accepted for any
A. With a share of zero, A has to be regular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair, repeat
from jaxqr._lanes.indexing import eye, transpose
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import (
    column_sizes,
    eps,
    is_finite,
    ldexp,
    magnitude,
    nonzero,
    norm,
    power_of_two,
    squared,
)
from jaxqr._lanes.sums import every, largest, least
from jaxqr._lanes.triangular import library_solve
from jaxqr._lstsq.augmented import Pair
from jaxqr._lstsq.fit import fit
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.plan import Plan
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems.equilibration import row_exponents, well_scaled
from jaxqr._qr.rank import independence
from jaxqr._target import thresholds
from jaxqr._target.floats import limit
from jaxqr._target.fusion import never
from jaxqr._target.thresholds import FEW_PASSES
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule

# Rounding leaves a singular matrix with a condition number of at least this over eps.
_SINGULAR = 0.5

# Refinement converges quickly if the condition number is below this over eps.
_REFINABLE = 2**-6

# Below this condition number, in any precision, the true x is returned however huge it is.
_WELL_POSED = 2**13

# The share of b that `solve` may leave. A little under a tenth, since the test itself is rounded.
_SHARE = 1 / 12

# The fast kernel corrects x at most so often.
_MAX_CORRECTIONS = 4


def _independence(found: Solution) -> Array:
    """About 1/κ for the columns at unit length. It needs only the probes."""
    seen = found.evidence
    assert seen is not None
    return independence(seen.lengths[:, None] * seen.inverse.estimate())


def keeps_half_the_digits(p: Problem, rcond: Array | None, found: Solution) -> Array:
    """Whether κ² eps < 1, or nearly. This is far stricter than the test for full rank."""
    return _independence(found) > eps(p.a) ** 0.5


def _unexplained(a: Array, x: Array, b: Array, tolerance: float) -> Array:
    """b − A x, with zeros for the equations that hold to this share of their own terms."""
    residual, terms = b - matmul(a, x), matmul(magnitude(a), magnitude(x)) + magnitude(b)
    return jnp.where(magnitude(residual) > tolerance * terms, residual, 0)


def _share_left(a: Array, x: Array, b: Array, rows: Array | float = 1.0) -> Array:
    """‖b − A x‖ / ‖b‖ for each column, after its entries are multiplied by ``rows``.

    The residual of a huge x can cancel by luck, so its rounding error is added.
    """
    errors = abs(b - matmul(a, x)) + eps(a) * jnp.sqrt(matmul(squared(a), squared(x)))
    return norm(rows * errors, core=2) / nonzero(norm(rows * b, core=2))


def _refined(solve: Callable[[Array], Array], a: Array, b: Array, start: Pair, most: int) -> Pair:
    """Correct an x and its residual at most so often. Returns x, and the columns that settled.

    Only what is `_unexplained` is corrected: the rounding error of a large row must not leak into
    the small entries of x.
    """

    def correct(_: Array, state: Pair) -> Pair:
        x = state[0] + solve(state[1])
        return x, _unexplained(a, x, b, eps(a))

    x, left = repeat(correct, start, lambda state: column_sizes(state[1]) > 0, most)
    return x, column_sizes(left) == 0


def fast(a: Array, b: Array, share: float = 0) -> Attempt:
    """Solve as a fit, and correct x once by R alone, which is enough if κ² eps < 1.

    For a larger κ, each equation has to hold to its rounding error, after corrections through Q
    if the method has one. No scaling could improve on that.
    """
    given = Problem(a, b)
    plan = Plan.of(given, None, "fast")

    def corrected(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
        found = plan.last.method(p, rcond, with_q)
        trusted = keeps_half_the_digits(p, rcond, found)
        assert found.evidence is not None
        residual = p.residual(found.x)
        x = found.x + found.evidence.inverse.solve_gram(p.correlate(residual))

        def checked() -> Pair:
            z, q, *_ = found.factors()
            if q is None:  # x cannot be corrected, so allow it the few eps that QR leaves
                y, settled = found.x, column_sizes(_unexplained(p.a, found.x, p.b, 4 * eps(a))) == 0
            else:
                start, again = (found.x, residual), lambda r: matmul(z, inner(q, r))
                y, settled = _refined(again, p.a, p.b, start, _MAX_CORRECTIONS)
            passed = settled & (_share_left(p.a, y, p.b) <= share)
            passed = every(passed | ~jnp.isfinite(column_sizes(p.b)))
            # Beyond κ = 1/eps, rounding decides the size of x, and a ridge finds a better one.
            return y, passed & (_independence(found) > eps(a))

        if share and len(a) > thresholds.UNCHECKED_ORDER:
            x, trusted = repair(~trusted, checked, (x, trusted))
        return found._replace(x=x, rank=jnp.where(trusted, found.rank, -1))

    found = fit(given, None, plan, plan.last._replace(method=corrected, tests=()), for_rule=False)
    return [found.x], found.rank >= 0


class _Result(NamedTuple):
    """The result of one attempt. The last three have an entry for each column of b."""

    x: Array
    error: Array  # the condition number in the last scaling, times eps
    share_left: Array
    settled: Array  # whether each equation holds to its rounding error
    is_plausible: Array  # whether each holds at least to the `_SHARE` of its terms


def _attempt(a: Array, b: Array, goal: float, damping: Array | None = None) -> _Result:
    rows, columns, q, r, _ = found = well_scaled(a, goal, damping)
    error = nan_unless(is_finite(a), found.error)
    valid = is_finite(a) & jnp.isfinite(column_sizes(b))
    sides = row_exponents(transpose(b), rows)
    a, b = ldexp(a, -rows[:, None] - columns), ldexp(b, -rows[:, None] - sides)

    def solve(y: Array) -> Array:
        return library_solve(r, inner(q, y))

    across_the_range = limit(a.dtype, lambda f: 2 * f.maxexp // f.nmant)
    x, settled = _refined(solve, a, b, (jnp.zeros_like(b), b), across_the_range)
    left = _share_left(a, x, b, power_of_two(rows + least(-rows), a.dtype)[:, None])
    is_plausible = column_sizes(_unexplained(a, x, b, _SHARE)) == 0
    x = nan_unless(valid, ldexp(x, sides - columns[:, None]))
    return _Result(x, error, left, settled, is_plausible)


def general(a: Array, b: Array) -> Pair:
    """A⁻¹ B, and whether A is singular."""
    x, error, *_ = _attempt(a, b, _REFINABLE)
    is_regular = error < _SINGULAR
    return nan_unless(is_regular, x), ~is_regular


class _Best(NamedTuple):
    x: Array
    to_beat: Array  # the share of b that the second attempt may leave
    pending: Array


def _by_residual(a: Array, b: Array, share: float) -> tuple[Array]:
    """A⁻¹ B; or in each column an x that leaves at most this share of it; or NaN.

    The first attempt has a ridge the size of A's rounding. Its x is as short, and so its residual
    as small, as rounding allows. If that x does not settle, a second attempt has no ridge, and
    looks for a scaling in which A is regular. It wins if A is then `_WELL_POSED`. Otherwise it wins
    unless its x is so huge that rounding makes it a much worse solution than the first.
    """
    well_posed = _WELL_POSED * eps(a)

    def step(count: Array, best: _Best) -> _Best:
        rounding = eps(a) * max(1, len(a) ** 0.5 / 4)  # that of QR grows with the order
        damping = jnp.where(count == 0, rounding, 0).astype(a.real.dtype)
        x, error, left, settled, is_plausible = _attempt(a, b, well_posed, damping)
        is_close = left <= share
        is_better = error < jnp.where(left > best.to_beat, well_posed, _SINGULAR)
        wins = jnp.where(count == 0, is_close, is_better)
        to_beat = jnp.where(is_close & is_plausible, 4 * left, jnp.inf)
        return _Best(jnp.where(wins, x, best.x), to_beat, ~(is_close & settled))

    valid = is_finite(a) & jnp.isfinite(column_sizes(b))
    start = _Best(jnp.full_like(b, jnp.nan), jnp.zeros_like(b[0].real), valid)
    return (repeat(step, start, lambda best: best.pending, 2).x,)


_solve = Operation(
    _by_residual, lambda a, b, share: [b], fast=fast, columns=((1,), (0,)), tiling=FEW_PASSES
)


def solve(a: Array, b: Array) -> Array:
    """A⁻¹ B, judged by its residual if A may be singular. Each derivative is another solve."""
    a, b = placed_alike([a, b])
    fixed = lax.stop_gradient(a)
    # JAX would copy a shared b for a batch of A, but not shard it like that batch.
    if a.size and jax.typeof(a).sharding.mesh.explicit_axes:
        b = jnp.where(never(fixed[0, 0].real), 0, b)
    return lax.custom_linear_solve(
        lambda x: matmul(a, x),
        b,
        solve=lambda _, y: _solve(fixed, y, share=_SHARE)[0],
        transpose_solve=lambda _, y: _solve(transpose(fixed), y, share=_SHARE)[0],
    )


def _inverse_problem(a: Array) -> tuple[Array, Array, float]:
    """A, the identity, and a ``share`` that is too small for a singular A to meet in every column.

    If A is singular, some column of the identity is at least 1/√n from its range.
    """
    return a, eye(len(a), len(a), a), min(_SHARE, len(a) ** -0.5 / 2)


def _whole_inverse(a: Array) -> tuple[Array]:
    (x,) = _by_residual(*_inverse_problem(a))
    return (nan_unless(~jnp.isnan(largest(column_sizes(x))), x),)


def _inverse_jvp(args: Any, results: Any, tangents: Any) -> tuple[Array]:
    return (-matmul(results[0], matmul(tangents[0], results[0])),)


_inverse = Operation(
    _whole_inverse,
    lambda a: [a],
    Rule(1, _inverse_jvp),
    lambda a: fast(*_inverse_problem(a)),
    tiling=FEW_PASSES,
)


def inverse(a: Array) -> Array:
    """A⁻¹, or NaN throughout if A is singular to working precision."""
    return _inverse(a)[0]
