"""Least squares on one problem as transformable functions."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, scaled, squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import FEW_PASSES, USUAL
from jaxqr._lstsq import auto, householder, normal, pivoted, stiff, svd, truncation
from jaxqr._lstsq.derivatives import Expansion, lstsq_rule
from jaxqr._lstsq.fit import Fit, fit
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.refinement import refined
from jaxqr._lstsq.solution import Method
from jaxqr._lstsq.stiffness import is_stiff, is_uneven
from jaxqr._lstsq.substitution import substitute
from jaxqr._qr import implicit
from jaxqr._transform.operation import Operation

METHODS: dict[str, Method] = {
    "auto": auto.general,
    "qr": householder.solve,
    "pivoted": pivoted.solve,
    "svd": svd.solve,
    "normal": normal.solve,
}
_BY_SVD, _BY_PIVOTS = (
    functools.partial(truncation.expansion, spaces)
    for spaces in (truncation.by_svd, truncation.by_pivots)
)


def _expansion(p: Problem, rcond: Array | None, method: str) -> Expansion | None:
    """How the `Fit.special` members of this call are differentiated, if it can have any."""
    if rcond is not None:
        return {"auto": _BY_SVD, "svd": _BY_SVD, "pivoted": _BY_PIVOTS}.get(method)
    return None if p.weights is None or method == "normal" else stiff.expansion


def general(p: Problem, rcond: Array | None, method: str = "auto") -> Fit:
    found = fit(p, rcond, METHODS[method])
    if _expansion(p, rcond, method) is stiff.expansion:
        # "auto" comes here only when in doubt, and pivoting mixes the rows of a wide A.
        needed = is_uneven(p)
        if method != "auto" and not p.is_wide:
            needed &= is_stiff(p, found, scale_a=True)
        found = stiff.rescued(p, found, needed, least_rank=p.full_rank if method == "qr" else 0)
    x, residuals, z = nan_unless(found.rank >= 0, (found.x, found.residuals, found.z))
    return found._replace(x=x, residuals=residuals, z=z)


def fast(p: Problem, rcond: Array | None, method: str = "auto") -> tuple[Fit, Array] | None:
    if method != "auto":
        return None
    solve, scale_a = auto.attempt(*p.a.shape[:2])
    found = fit(p, rcond, solve, scale_a)
    trusted = found.rank >= 0
    if _expansion(p, rcond, method) is stiff.expansion:
        trusted &= ~is_stiff(p, found, scale_a)
    return found, trusted


def _outline(p: Problem, rcond: Array | None, method: str) -> Fit:
    """The fit by x = 0."""
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    b = p.without(p.missing()).b if p.a.size == 0 else p.b
    return Fit.zero(p, rcond)._replace(residuals=(w * squared(b)).sum(0))


def _refined_outline(p: Problem, kept: Sequence[Array], x: Array, rescued: bool) -> Fit:
    return Fit.of(p, [x, _outline(p, None, "auto").residuals, *kept])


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
    if weights is not None and b.shape[1] > 1:  # a row is missing as a whole
        b = jnp.where(((weights == 0) & ~jnp.isfinite(b).all(1))[:, None], jnp.inf, b)
    p, rcond = Problem(a, b, weights, ridge, shards=shards), lax.stop_gradient(rcond)
    expansion = _expansion(p, rcond, method)
    rule, tiling = lstsq_rule(expansion), FEW_PASSES if method == "auto" else USUAL
    solve = Operation(general, _outline, rule, fast, columns=((1,), (0, 1)), tiling=tiling)
    if not refine:
        return solve(p, rcond, wanted=(0, 1, 2), method=method)
    x, _, *kept = solve(lax.stop_gradient(p), rcond, method=method)
    improve = Operation(refined, _refined_outline, rule, columns=((1, -1), (0, 1)))
    return improve(p, kept, x, wanted=(0, 1, 2), rescued=expansion is stiff.expansion)


def qr_solve(v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array) -> Array:
    c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
    if len(r) < r.shape[1] or r.size == 0:
        return lstsq(r, c, method="qr")[0]
    return substitute(r, c, independence)


def project(a: Array, b: Array, rcond: Array | None) -> Array:
    """A x. Scaling keeps x in range; column by column, it changes no span or default rank."""
    sizes = column_sizes(lax.stop_gradient(a))
    a = scaled(a, -exponent(sizes if rcond is None else largest(sizes)))
    e = exponent(column_sizes(lax.stop_gradient(b)))
    return scaled(matmul(a, lstsq(a, scaled(b, -e), rcond)[0]), e)
