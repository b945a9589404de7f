"""Least squares on one problem as transformable functions."""

import functools
from collections.abc import Sequence
from typing import Any

from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, scaled, squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest
from jaxqr._lstsq import auto, householder, normal, pivoted, stiff, svd, truncation
from jaxqr._lstsq.derivatives import Expansion, lstsq_rule
from jaxqr._lstsq.fit import Fit, fit
from jaxqr._lstsq.problem import Problem, in_whole_rows
from jaxqr._lstsq.refinement import refined
from jaxqr._lstsq.solution import Method
from jaxqr._lstsq.stiffness import is_stiff, is_uneven
from jaxqr._lstsq.substitution import substitute
from jaxqr._qr import implicit
from jaxqr._target.thresholds import FEW_PASSES, USUAL
from jaxqr._transform.operation import Operation

METHODS: dict[str, Method] = {
    "auto": auto.general,
    "qr": householder.solve,
    "pivoted": pivoted.solve,
    "svd": svd.solve,
    "normal": normal.solve,
}
FULL_RANK_ONLY = ("qr", "normal")
_TRUNCATED = {
    method: functools.partial(truncation.expansion, spaces)
    for method, spaces in truncation.SPACES.items()
}


def _may_be_stiff(p: Problem, rcond: Array | None, method: str) -> bool:
    return p.weights is not None and rcond is None and method != "normal"


def _expansion(p: Problem, rcond: Array | None, method: str) -> Expansion | None:
    """How the `Fit.special` members of this call are differentiated, if it can have any."""
    if rcond is not None:
        return _TRUNCATED.get(method)
    return stiff.expansion if _may_be_stiff(p, rcond, method) else None


def general(p: Problem, rcond: Array | None, method: str = "auto", refine: bool = False) -> Fit:
    found, may_be_stiff = fit(p, rcond, METHODS[method]), _may_be_stiff(p, rcond, method)
    if may_be_stiff:
        # "auto" comes here only when in doubt, and pivoting mixes the rows of a wide A.
        needed = is_uneven(p)
        if method != "auto" and not p.is_wide:
            needed &= is_stiff(p, found, scale_a=True)
        found = stiff.rescued(p, found, needed, least_rank=p.full_rank if method == "qr" else 0)
    x, residuals, z = nan_unless(found.rank >= 0, (found.x, found.residuals, found.z))
    found = found._replace(x=x, residuals=residuals, z=z)
    return refined(p, found, may_be_stiff) if refine else found


def fast(p: Problem, rcond: Array | None, method: str, refine: bool) -> tuple[Fit, Array] | None:
    if method != "auto":
        return None
    solve, scale_a = auto.attempt(*p.a.shape[:2])
    found = fit(p, rcond, solve, scale_a)
    trusted = found.rank >= 0
    if _may_be_stiff(p, rcond, method):
        trusted &= ~is_stiff(p, found, scale_a)
    return refined(p, found, rescued=False) if refine else found, trusted


def _outline(p: Problem, rcond: Array | None, **options: Any) -> Fit:
    """The fit by x = 0."""
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    b = p.present().b if p.a.size == 0 else p.b
    return Fit.zero(p, rcond)._replace(residuals=(w * squared(b)).sum(0))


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
    p = Problem(a, in_whole_rows(b, weights), weights, ridge, shards=shards)
    rcond = lax.stop_gradient(rcond)
    rule = lstsq_rule(_expansion(p, rcond, method))
    tiling = FEW_PASSES if method == "auto" else USUAL
    solve = Operation(general, _outline, rule, fast, columns=((1,), (0, 1)), tiling=tiling)
    return solve(p, rcond, wanted=(0, 1, 2), method=method, refine=refine)


def qr_solve(v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array) -> Array:
    c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
    if len(r) < r.shape[1] or r.size == 0:
        return lstsq(r, c, method="qr")[0]
    return substitute(r, c, independence)


def _scaled_like(x: Array, b: Array, power: int) -> tuple[Array]:
    return (scaled(x, power * exponent(column_sizes(b))),)


# As an operation, JAX can transpose it: the two scalings in `project` cancel, whatever they are.
_rescale = Operation(_scaled_like, lambda x, b, power: [x], columns=((0, 1), (0,)))


def project(a: Array, b: Array, rcond: Array | None) -> Array:
    """A x. Scaling keeps x in range; column by column, it changes no span or default rank."""
    sizes = column_sizes(lax.stop_gradient(a))
    a = scaled(a, -exponent(sizes if rcond is None else largest(sizes)))
    x = lstsq(a, _rescale(b, b, power=-1)[0], rcond)[0]
    return _rescale(matmul(a, x), b, power=1)[0]
