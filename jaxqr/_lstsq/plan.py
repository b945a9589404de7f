"""The route of a call, which is decided once, from its shapes and options.

"auto" has two kernels. A fast one for full rank takes every member of a batch, and says which it
can vouch for. A general one then takes the others. "fast" is the first alone. Any other method is
one kernel, with the general one behind it if there are weights that it may be unable to bear.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._lanes.shards import WHOLE
from jaxqr._lstsq import truncation
from jaxqr._lstsq.methods import gram, gram_schmidt, householder, normal, pivoted, stiff, svd
from jaxqr._lstsq.methods.solution import (
    Method,
    Test,
    bears_the_units,
    bears_the_weights,
    has_mild_weights,
    is_certain,
    is_regular,
)
from jaxqr._lstsq.problem import Problem
from jaxqr._target import thresholds

NAMES = ("auto", "fast", "qr", "pivoted", "svd", "normal")
FULL_RANK_ONLY = ("fast", "qr", "normal")


class Route(NamedTuple):
    """One kernel.

    Attributes:
        tests: What its solution has to pass. A member that does not gets rank −1.
        scales_a: Whether the method needs scaled columns. The others check that they do not.
        centres_weights: Whether it needs `Units` in which the weights lie on either side of 1.
    """

    method: Method
    tests: tuple[Test, ...] = ()
    scales_a: bool = True
    centres_weights: bool = False

    @property
    def is_triangular(self) -> bool:
        """Whether the method takes the columns in their order, so that Z is R⁻¹."""
        return self.method in (gram_schmidt.solve, gram.solve, householder.solve, normal.solve)


class Plan(NamedTuple):
    """All that kernels and rules need to know about a call.

    Attributes:
        first: The kernel that is tried first, if there are two.
        last: The other kernel, or the only one.
        any_rank: Whether a member may have deficient rank.
        with_q: Whether every kernel forms Q for the derivative. If not, solves use corrections.
        with_passes: Whether some members need `Factors.passes`, and have a Q in any case.
        in_turn: Whether Q may come from Gram-Schmidt.
        cut: How to differentiate a member whose rank an rcond cut, if there can be one.
    """

    first: Route | None
    last: Route
    any_rank: bool
    with_q: bool
    with_passes: bool
    in_turn: bool
    cut: truncation.Restriction | None
    refine: bool

    @classmethod
    def of(
        cls,
        p: Problem,
        rcond: Array | None,
        method: str = "auto",
        refine: bool = False,
        inverts: bool = False,
    ) -> "Plan":
        """``inverts`` says that the call will solve for as many sides as A has columns."""
        fast = _fast_route(p, rcond, method == "auto", inverts)
        any_rank = method not in FULL_RANK_ONLY
        weighed = p.weights is not None and rcond is None and method not in ("fast", "normal")
        general, cut = _general_route(p, rcond, method, weighed)
        borne = (bears_the_weights,) if weighed and not p.is_wide else ()
        own = {
            "auto": fast,
            "fast": fast,
            "qr": Route(householder.solve, (is_regular, *borne)),
            "normal": Route(normal.solve, (is_regular,)),
            "svd": Route(svd.solve, (has_mild_weights,)) if weighed else general,
            "pivoted": general,
        }[method]
        has_two = method == "auto" or (weighed and own != general)
        is_small = fast.method is gram_schmidt.solve
        # Q is formed where it costs little, or where a solve without it would be slow or unstable.
        if own.method in (gram.solve, normal.solve):
            with_q = inverts and method != "normal"
        else:
            with_q = inverts or p.is_wide or (is_small and method != "qr")
        return cls(
            first=own if has_two else None,
            last=general if has_two else own,
            any_rank=any_rank,
            with_q=with_q,
            with_passes=weighed or (p.is_wide and (any_rank or own.method is gram.solve)),
            in_turn=is_small and method in ("auto", "fast"),
            cut=cut if any_rank else None,
            refine=refine,
        )


def _fast_route(p: Problem, rcond: Array | None, has_fallback: bool, inverts: bool) -> Route:
    """The fastest kernel for this shape, if its rank is full.

    A call that ``has_fallback`` can afford to refuse a few more members. So it does not scale a
    large wide A, and it takes Gram-Schmidt for any fit that is little work. A call that ``inverts``
    keeps to the usual kernel for such a fit, or `pinv` would take up to twice as long.
    """
    tests: tuple[Test, ...] = (is_certain,)
    if p.is_wide:
        tests += (bears_the_units,)
    elif p.weights is not None and rcond is None:
        tests += (bears_the_weights,)
    short, long = sorted(p.a.shape[:2])
    is_light = has_fallback and not inverts and thresholds.is_light_fit(long, short, p.b.shape[1])
    is_large = thresholds.is_large(long, short)
    if p.shards != WHOLE or (thresholds.tries_gram_matrix(long, short) and not is_light):
        return Route(gram.solve, tests, scales_a=p.is_wide and is_large and not has_fallback)
    if is_large and not is_light:
        return Route(householder.solve, tests)
    return Route(gram_schmidt.solve, tests, scales_a=False)


def _general_route(
    p: Problem, rcond: Array | None, method: str, weighed: bool
) -> tuple[Route, truncation.Restriction | None]:
    """The kernel for any rank, and the derivative of what it cuts."""
    if weighed:
        return Route(stiff.solve, centres_weights=True), None
    if method == "pivoted":
        return Route(pivoted.solve), None if rcond is None else truncation.by_pivots
    if rcond is not None:
        return Route(svd.solve_truncated), truncation.by_svd
    if method == "svd":
        return Route(svd.solve), None
    return Route(pivoted.any_rank), None
