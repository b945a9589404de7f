"""Each spectral factorization of one matrix as a transformable function."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, ldexp, safe_exponents, scaled
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import SMALL_STEPS, is_tall
from jaxqr._qr.factorizations import completed, qr
from jaxqr._spectral import balance, decompositions, derivatives, iteration
from jaxqr._spectral.svd import svd as svd_kernel
from jaxqr._transform.operation import Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule


def _complex(a: Array) -> Array:
    return a.astype(jnp.promote_types(a.dtype, jnp.complex64))


def _svd_from_qr(a: Array, e: Array, q: Array, r: Array) -> Sequence[Array]:
    """Given Q R = A / 2ᵉ. Only the rule reads A."""
    u, s, vh = svd_kernel(r)
    return matmul(q, u), scaled(s, e), vh


def _svd_outline(a: Array, *_: Array) -> Sequence[Array]:
    k = min(a.shape)
    return a[:, :k], a.diagonal().real, a[:k]


def _schur_outline(a: Array, output: str) -> Sequence[Array]:
    return [_complex(a) if output == "complex" else a] * 2


def _eig_outline(a: Array) -> Sequence[Array]:
    return _complex(a).diagonal(), _complex(a)


def _iteration_outline(a: Array, *limits: Any, **options: Any) -> Sequence[Array]:
    return a, a, jnp.int32(0), jnp.bool(True)


def _eigh_outline(a: Array, **options: Any) -> Sequence[Array]:
    return a.diagonal().real, a


_EIG_RULE, _EIGH_RULE = Rule(2, derivatives.eig_jvp), Rule(2, derivatives.eigh_jvp)
_SVD_RULE = Rule(3, derivatives.svd_jvp)

hessenberg = Operation(
    decompositions.hessenberg, lambda a: (a, a), Rule(2, derivatives.hessenberg_jvp)
)
schur = Operation(
    decompositions.schur, _schur_outline, Rule(2, derivatives.schur_jvp), tiling=SMALL_STEPS
)
_sorted_schur = Operation(
    decompositions.sorted_schur,
    lambda a, _, output, sort: [*_schur_outline(a, output), jnp.int32(0)],
    derivatives.sorted_schur_rule(),
    tiling=SMALL_STEPS,
)
eig = Operation(decompositions.eig, _eig_outline, _EIG_RULE, tiling=SMALL_STEPS)
eigh = Operation(decompositions.eigh, _eigh_outline, _EIGH_RULE)
eigvals = Operation(
    functools.partial(decompositions.balanced_eig, vectors=False),
    _eig_outline,
    _EIG_RULE,
    full=decompositions.balanced_eig,
    tiling=SMALL_STEPS,
)
eigvalsh = Operation(
    functools.partial(decompositions.eigh, vectors=False),
    _eigh_outline,
    _EIGH_RULE,
    full=decompositions.eigh,
)
_svd = Operation(svd_kernel, _svd_outline, _SVD_RULE)
_svdvals = dataclasses.replace(
    _svd, kernel=functools.partial(svd_kernel, vectors=False), full=svd_kernel
)
_tall_svd = Operation(_svd_from_qr, _svd_outline, _SVD_RULE)
_scales = Operation(balance.scales, lambda a: [a.diagonal().real])
_iteration = Operation(
    iteration.qr_iteration, _iteration_outline, Rule(2, derivatives.iteration_jvp)
)


def balanced(a: Array) -> Sequence[Array]:
    (a,) = placed_alike([a])
    (scales,) = _scales(lax.stop_gradient(a))
    e = exponent(scales)
    return ldexp(a, e - e[:, None]) * jnp.where(jnp.isnan(scales), jnp.nan, 1), scales


def sorted_schur(a: Array, constants: Sequence[Array], **options: Any) -> Sequence[Array]:
    return _sorted_schur(a, lax.stop_gradient(constants), **options)


def _by_tall_qr(a: Array) -> bool:
    """Whether A, or its adjoint, starts with the tall route of `qr`."""
    return a.size > 0 and is_tall(max(a.shape), min(a.shape))


def _scaled_qr(a: Array, mode: str) -> tuple[Array, ...]:
    """An e, and the factors of A / 2ᵉ, which cannot overflow."""
    (a,) = placed_alike([a])
    e = safe_exponents(largest(column_sizes(lax.stop_gradient(a))))
    return e, *qr(scaled(a, -e), mode, "auto")


def svd(a: Array) -> Sequence[Array]:
    if not _by_tall_qr(a):
        return _svd(a)
    if len(a) < a.shape[1]:
        v, s, uh = svd(adjoint(a))
        return adjoint(uh), s, adjoint(v)
    return _tall_svd(a, *_scaled_qr(lax.stop_gradient(a), "reduced"))


def svdvals(a: Array) -> Array:
    if not _by_tall_qr(a):
        return _svdvals(a, wanted=(1,))[0]
    e, r = _scaled_qr(a if len(a) > a.shape[1] else adjoint(a), "r")
    return scaled(svdvals(r), e)


def full_svd(a: Array) -> Sequence[Array]:
    u, s, vh = svd(a)
    return completed(u), s, adjoint(completed(adjoint(vh)))


def qr_iteration(a: Array, *limits: Array | None, **options: Any) -> Sequence[Array]:
    return _iteration(a, *lax.stop_gradient(limits), **options)
