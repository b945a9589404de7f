"""Least squares on one problem as transformable functions."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import eye
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import column_sizes, exponent, scaled, squared
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.derivatives import lstsq_rule, pinv_jvp
from jaxqr._lstsq.fit import FOLLOW_B, fit
from jaxqr._lstsq.problem import Data, Units
from jaxqr._lstsq.solvers import solve
from jaxqr._lstsq.substitution import substitute
from jaxqr._qr import implicit
from jaxqr._qr.factorizations import reduced_factors
from jaxqr._transform.operation import Operation, Rule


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
    if a.size == 0:
        w = 1 if weights is None else nan_unless(weights >= 0, weights)[:, None]
        return jnp.zeros((a.shape[1], b.shape[1]), a.dtype), (w * squared(b)).sum(0), jnp.int32(0)
    full = functools.partial(fit, method=method, refine=refine, shards=shards)
    operation = Operation(lambda *args: full(*args)[:3], lstsq_rule(shards), full, (1, FOLLOW_B))
    return operation(Data(a, b, weights, ridge), lax.stop_gradient(rcond))


def qr_solve(v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array) -> Array:
    c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
    if len(r) < r.shape[1] or r.size == 0:
        return lstsq(r, c, method="qr")[0]
    return substitute(r, c, independence)


def _pinv(a: Array, rcond: Array | None) -> tuple[Array, Array]:
    data = Data(a, a[:, :0], None, None)
    (units, valid, _), k = Units.of(data), min(a.shape[:2])
    problem = dataclasses.replace(units.problem(data), b=eye(k, k, a))
    if len(a) > k:  # A⁺ = R⁺ Qᴴ needs no m by m identity
        q, r = reduced_factors(problem.a)
        x, _, rank = solve(dataclasses.replace(problem, a=r), rcond, "auto")
        x = outer(x, q)
    else:
        x, _, rank = solve(problem, rcond, "auto")
    return nan_unless(valid, scaled(x, -units.a[:, None])), rank


def pinv(a: Array, rcond: Array | None) -> Array:
    return Operation(_pinv, Rule(1, pinv_jvp))(a, lax.stop_gradient(rcond))[0] if a.size else a.T


def project(a: Array, b: Array, rcond: Array | None) -> Array:
    """A x. Scaling keeps x in range; column by column, it changes no span or default rank."""
    sizes = column_sizes(lax.stop_gradient(a))
    a = scaled(a, -exponent(sizes if rcond is None else largest(sizes)))
    e = exponent(column_sizes(lax.stop_gradient(b)))
    return scaled(matmul(a, lstsq(a, scaled(b, -e), rcond)[0]), e)
