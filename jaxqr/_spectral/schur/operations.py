"""Balancing, and the Hessenberg and Schur forms, as transformable functions."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.scaling import exponent, ldexp
from jaxqr._spectral.schur import balance, derivatives, forms, iteration
from jaxqr._target.thresholds import SMALL_STEPS
from jaxqr._transform.operation import Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule


def _schur_placeholders(a: Array, output: str) -> Sequence[Array]:
    return [a.astype(jnp.promote_types(a.dtype, jnp.complex64)) if output == "complex" else a] * 2


def _iteration_placeholders(a: Array, *limits: Any, **options: Any) -> Sequence[Array]:
    return a, a, jnp.int32(0), jnp.bool(True)


hessenberg = Operation(forms.hessenberg, lambda a: (a, a), Rule(2, derivatives.hessenberg_jvp))
schur = Operation(
    forms.schur, _schur_placeholders, Rule(2, derivatives.schur_jvp), tiling=SMALL_STEPS
)
_sorted_schur = Operation(
    forms.sorted_schur,
    lambda a, _, output, sort: [*_schur_placeholders(a, output), jnp.int32(0)],
    derivatives.sorted_schur_rule(),
    tiling=SMALL_STEPS,
)
_scales = Operation(balance.scales, lambda a: [a.diagonal().real])
_iteration = Operation(
    iteration.qr_iteration, _iteration_placeholders, Rule(2, derivatives.iteration_jvp)
)


def balanced(a: Array) -> Sequence[Array]:
    (a,) = placed_alike([a])
    (scales,) = _scales(lax.stop_gradient(a))
    e = exponent(scales)
    return ldexp(a, e - e[:, None]) * jnp.where(jnp.isnan(scales), jnp.nan, 1), scales


def sorted_schur(a: Array, constants: Sequence[Array], **options: Any) -> Sequence[Array]:
    return _sorted_schur(a, lax.stop_gradient(constants), **options)


def qr_iteration(a: Array, tol: Array | None, most: Array | None, **options: Any) -> list[Array]:
    most = jnp.asarray(100 * max(10, len(a)), a.real.dtype) if most is None else most
    return _iteration(a, *lax.stop_gradient((tol, most)), **options)
