"""Method "auto": a fast method for full rank, and a general one for the members where it fails."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.scaling import frobenius, norm
from jaxqr._lanes.sums import largest, least
from jaxqr._lstsq import gram_schmidt, householder, pivoted, seminormal, svd
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solution import Method, RankTest, Solution, wide_condition
from jaxqr._target import thresholds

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


def general(p: Problem, rcond: Array | None) -> Solution:
    """An explicit cutoff is on the singular values."""
    return (pivoted if rcond is None else svd).solve(p, rcond)


def _is_uncut(inverse_norm: Array, lengths: Array, test: RankTest) -> Array:
    """Frobenius norms bound the ratio of the extreme singular values."""
    return inverse_norm * frobenius((lengths / test.scales)[:, None]) * test.tolerance < 1


def _is_safe_if_wide(p: Problem, inverse: Array, rcond: Array | None) -> Array:
    condition, test = wide_condition(p, inverse, rcond)
    graded = largest(test.scales) > _HARMLESS_FACTOR * least(test.scales)
    safe = (condition * test.tolerance < 1) & ~(graded & (condition > _HARMLESS_FACTOR))
    return safe if rcond is None else safe & _is_uncut(condition, norm(p.a, core=2), test)


def _checked(method: Method) -> Method:
    """``method``, failing also where `general` might find another rank or a better x."""

    def solve(p: Problem, rcond: Array | None) -> Solution:
        found = method(p, None)
        inverse, lengths = found.inverse, found.lengths
        assert inverse is not None and lengths is not None
        if p.is_wide:
            safe = _is_safe_if_wide(p, inverse, rcond)
        elif rcond is None:
            return found
        else:
            test = RankTest.of(p, lengths, rcond)

            def is_uncut(inverse: Array) -> Array:
                return _is_uncut(frobenius(test.scales[:, None] * inverse), lengths, test)

            safe = found.probed.passes(is_uncut) if found.probed else is_uncut(inverse)
        return found._replace(rank=jnp.where(safe, found.rank, -1))

    return solve


def attempt(m: int, n: int, *, for_inverse: bool = False) -> tuple[Method, bool]:
    """The fast method with its checks, and whether it needs A to be scaled."""
    method = fastest(m, n)
    if for_inverse and method is seminormal.solve:
        method = seminormal.invert
    return _checked(method), method is householder.solve
