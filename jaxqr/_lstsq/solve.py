"""Least squares on one problem as transformable functions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, scaled, squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import FEW_PASSES, tries_gram_matrix
from jaxqr._lstsq import auto, householder, normal, pivoted, svd
from jaxqr._lstsq.derivatives import LSTSQ_RULE
from jaxqr._lstsq.fit import Fit, fit
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.refinement import refined
from jaxqr._lstsq.solution import Method
from jaxqr._lstsq.substitution import substitute
from jaxqr._qr import implicit
from jaxqr._transform.operation import Operation

_METHODS: dict[str, Method] = {
    "qr": householder.solve,
    "pivoted": pivoted.solve,
    "svd": svd.solve,
    "normal": normal.solve,
}


def general(p: Problem, rcond: Array | None, solve: Method = pivoted.solve) -> Fit:
    found = fit(p, rcond, solve)
    x, residuals, z = nan_unless(found.rank >= 0, (found.x, found.residuals, found.z))
    return found._replace(x=x, residuals=residuals, z=z)


def fast(p: Problem, rcond: Array | None) -> tuple[Fit, Array]:
    solve = auto.fastest(*p.a.shape[:2])
    found = fit(p, rcond, auto.checked(solve), scale_a=solve is householder.solve)
    return found, found.rank >= 0


def _outline(p: Problem, *args: Any) -> Fit:
    """The fit by x = 0."""
    (m, n), no = p.a.shape, jnp.bool(False)
    w = 1 if p.weights is None else nan_unless(p.weights >= 0, p.weights)[:, None]
    x, z = (jnp.zeros((n, k), p.a.dtype) for k in (p.b.shape[1], m if p.is_wide else n))
    inexact = no if tries_gram_matrix(m, n) else None
    return Fit(x, (w * squared(p.b)).sum(0), jnp.int32(0), z, no, inexact)


_operation = functools.partial(Operation, outline=_outline, rule=LSTSQ_RULE, columns=((1,), (0, 1)))

METHODS = {
    "auto": _operation(general, fast=fast, tiling=FEW_PASSES),
    **{
        name: _operation(functools.partial(general, solve=solve))
        for name, solve in _METHODS.items()
    },
}
_refined = _operation(refined, columns=((1, -1), (0, 1)))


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
    p, rcond = Problem(a, b, weights, ridge, shards=shards), lax.stop_gradient(rcond)
    if not refine:
        return METHODS[method](p, rcond, wanted=(0, 1, 2))
    x, _, *kept = METHODS[method](lax.stop_gradient(p), rcond)
    return _refined(p, kept, x, wanted=(0, 1, 2))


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
