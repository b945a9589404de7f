"""Which kernels a call compiles, and the first of them.

"auto" has two. A fast one for full rank takes every member, and says which it can vouch for. A
general one then takes the others. "fast" is the first alone, and any other method is one kernel.
"""

from jax import Array

from jaxqr._lstsq.boundary import Fit, fit
from jaxqr._lstsq.methods import (
    augmented,
    gram_schmidt,
    householder,
    normal,
    pivoted,
    seminormal,
    svd,
)
from jaxqr._lstsq.methods.full_rank import FullRank, Test, checked, is_certain, is_regular
from jaxqr._lstsq.methods.solution import Method, Solution
from jaxqr._lstsq.methods.stiffness import is_stiff
from jaxqr._lstsq.problem import Problem
from jaxqr._target import thresholds

NAMES = ("auto", "fast", "qr", "pivoted", "svd", "normal")
FULL_RANK_ONLY = ("fast", "qr", "normal")


def fastest(m: int, n: int) -> FullRank:
    """The fastest method for this shape, if its rank is full."""
    if thresholds.tries_gram_matrix(m, n):
        return seminormal.solve
    if thresholds.is_large(max(m, n), min(m, n)):
        return householder.solve
    return gram_schmidt.solve


def scales_first(m: int, n: int) -> bool:
    """Whether that method needs scaled columns. The others check that they can do without."""
    return fastest(m, n) is householder.solve


def _any_rank(p: Problem, rcond: Array | None) -> Solution:
    """Pivoting, in the form with least to compile unless that would be slow."""
    few = not p.is_wide and p.a.shape[1] <= thresholds.LARGE_SIDE
    return augmented.solve(p) if few else pivoted.solve(p, None)


def general(name: str, rcond: Array | None) -> Method:
    """The method of this name. For "auto", an explicit cutoff is on the singular values."""
    methods: dict[str, Method] = {
        "auto": _any_rank if rcond is None else svd.solve,
        "qr": checked(householder.solve, is_regular),
        "pivoted": pivoted.solve,
        "svd": svd.solve,
        "normal": checked(normal.solve, is_regular),
    }
    return methods[name]


def first_fit(
    p: Problem, rcond: Array | None, method: FullRank | None = None, test: Test = is_certain
) -> Fit:
    """The fit by the `fastest` method or a variant of it, with rank −1 where it is in doubt."""
    m, n = p.a.shape[:2]
    found = fit(p, rcond, checked(method or fastest(m, n), test), scales_first(m, n))
    if p.weights is None or rcond is not None:
        return found
    return found.only_if(~is_stiff(p, found, scales_first(m, n)))
