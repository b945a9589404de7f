"""The fast half of method "auto". Where it fails, the driver turns to "pivoted"."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes import thresholds
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq import gram_schmidt, householder, seminormal
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solution import Method, Solution, wide_condition

# Unsorted, the QR of a wide matrix's adjoint spreads the rounding errors of long columns over short
# ones. That costs digits only if both their ratio and the condition number are above this.
_HARMLESS_FACTOR = 32


def fastest(m: int, n: int) -> Method:
    """The method for this shape, if its rank is full."""
    if thresholds.tries_gram_matrix(m, n):
        return seminormal.solve
    if thresholds.is_large(max(m, n), min(m, n)):
        return householder.solve
    return gram_schmidt.solve


def checked(method: Method) -> Method:
    """``method``, failing also on a wide A if pivoting might find another rank or a better x."""

    def solve(p: Problem, rcond: Array | None) -> Solution:
        if not p.is_wide:
            return method(p, rcond)
        found = method(p, None)
        assert found.inverse is not None
        condition, test = wide_condition(p, found.inverse, rcond)
        graded = largest(test.scales) > _HARMLESS_FACTOR * least(test.scales)
        safe = (condition * test.tolerance < 1) & ~(graded & (condition > _HARMLESS_FACTOR))
        return found._replace(rank=jnp.where(safe, found.rank, -1))

    return solve
