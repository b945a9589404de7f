"""`lstsq` as an operation: its two kernels, and the rule that goes with them."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import zeros
from jaxqr._lanes.scaling import squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lstsq.boundary import Fit, fit
from jaxqr._lstsq.derivatives import Expansion, lstsq_rule
from jaxqr._lstsq.methods import choice, stiff, truncation
from jaxqr._lstsq.methods.stiffness import is_stiff, is_uneven
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.refinement import refined
from jaxqr._target.thresholds import FEW_PASSES, USUAL
from jaxqr._transform.operation import Attempt, Operation

_TRUNCATED = {
    method: functools.partial(truncation.expansion, spaces)
    for method, spaces in truncation.SPACES.items()
}


def may_be_stiff(p: Problem, rcond: Array | None, method: str) -> bool:
    """Whether this call has the kernel for weights that are far apart."""
    return p.weights is not None and rcond is None and method not in ("fast", "normal")


def _expansion(p: Problem, rcond: Array | None, method: str) -> Expansion | None:
    """How the members that are cut or stiff are differentiated, if this call can have any."""
    if rcond is not None:
        return _TRUNCATED.get(method)
    return stiff.expansion if may_be_stiff(p, rcond, method) else None


def _with_basis(p: Problem, rcond: Array | None, method: str, found: Fit) -> Fit:
    """The fit with a blank `Fit.basis`, if it has none and other members of the call may."""
    if found.basis is not None or _expansion(p, rcond, method) is None:
        return found
    m, n = p.a.shape[:2]
    return found._replace(basis=zeros(n, m if rcond is None else p.full_rank, p.a))


def _first(p: Problem, rcond: Array | None, method: str, refine: bool) -> Attempt:
    if method != "auto":
        return None
    found = _with_basis(p, rcond, method, choice.first_fit(p, rcond))
    return refined(p, found, any_rank=False) if refine else found, found.rank >= 0


def general(p: Problem, rcond: Array | None, method: str = "auto", refine: bool = False) -> Fit:
    """The only kernel of a method, or for "auto" the one that serves what the first refused."""
    any_rank, has_stiff = method not in choice.FULL_RANK_ONLY, may_be_stiff(p, rcond, method)
    if method == "fast":
        found = choice.first_fit(p, rcond)
    else:
        found = _with_basis(p, rcond, method, fit(p, rcond, choice.general(method, rcond)))
    if has_stiff:
        # "auto" comes here only when in doubt, and pivoting mixes the rows of a wide A.
        needed = is_uneven(p)
        if method != "auto" and not p.is_wide:
            needed &= is_stiff(p, found, scale_a=True)
        found = stiff.rescued(p, found, needed, least_rank=0 if any_rank else p.full_rank)
    found = found.unless_failed()
    return refined(p, found, any_rank, has_stiff) if refine else found


def _placeholders(p: Problem, rcond: Array | None, method: str, refine: bool) -> Fit:
    """The fit by x = 0. It has the shapes of any fit, and is the answer if A is empty."""
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    b, n = p.without_missing_data().b if p.a.size == 0 else p.b, p.a.shape[1]
    x, z, zero = zeros(n, b.shape[1], b), zeros(n, p.full_rank, b), jnp.int32(0)
    return _with_basis(p, rcond, method, Fit(x, (w * squared(b)).sum(0), zero, z, zero))


def lstsq(
    a: Array,
    b: Array,
    rcond: Array | None = None,
    weights: Array | None = None,
    ridge: Array | None = None,
    method: str = "auto",
    refine: bool = False,
    shards: Shards = WHOLE,
) -> Sequence[Array]:
    """x, the sums of squared residuals and the rank, for one problem with columns b."""
    p, rcond = Problem.of(a, b, weights, ridge, shards), lax.stop_gradient(rcond)
    starts_fast = method in ("auto", "fast")
    scale_a = not starts_fast or p.is_wide or choice.scales_first(*a.shape)
    rule = lstsq_rule(method not in choice.FULL_RANK_ONLY, scale_a, _expansion(p, rcond, method))
    tiling = FEW_PASSES if starts_fast else USUAL
    solve = Operation(general, _placeholders, rule, _first, columns=((1,), (0, 1)), tiling=tiling)
    return solve(p, rcond, wanted=(0, 1, 2), method=method, refine=refine)
