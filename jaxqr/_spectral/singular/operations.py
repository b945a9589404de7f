"""The SVD as a transformable function: its derivative, and the route of a tall matrix."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, diagonal, hermitian_part
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import reciprocal
from jaxqr._lanes.scaling import column_sizes, is_finite, safe_exponents, scaled, squared_lengths
from jaxqr._lanes.sums import largest
from jaxqr._qr.factorizations import completed, qr
from jaxqr._spectral.conventions import phase_drift
from jaxqr._spectral.gaps import over_gaps, value_noise
from jaxqr._spectral.singular.svd import Factors
from jaxqr._spectral.singular.svd import svd as svd_kernel
from jaxqr._target.thresholds import is_tall
from jaxqr._transform import foreign
from jaxqr._transform.foreign import Routine
from jaxqr._transform.layouts import Arrays
from jaxqr._transform.operation import Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule


def _jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """With E the tangent of A and C = Uᴴ E V: Uᴴ dU ± Vᴴ dV = (C ± Cᴴ) / (sⱼ ∓ sᵢ)."""
    a, u, s, v, da = args[0], results[0], results[1], adjoint(results[2]), tangents[0]
    if len(u) < len(v):
        dv, ds, duh = _jvp([adjoint(a)], [v, s, adjoint(u)], [adjoint(da)])
        return adjoint(duh), ds, adjoint(dv)
    stretch = jnp.sqrt(squared_lengths(v) / squared_lengths(u))  # 1, but for rounding
    noise, moved = value_noise(a, u, v, s * stretch), matmul(da, v)
    c = inner(u, moved)
    together = hermitian_part(c) * over_gaps(s, noise)
    apart = (c - adjoint(c)) / 4 * reciprocal(s / 2 + s[:, None] / 2, (noise + noise[:, None]) / 2)
    du, dv = matmul(u, together + apart), matmul(v, together - apart)
    if len(u) > len(v):
        du += (moved - matmul(u, c)) * reciprocal(s, noise)
    drift = phase_drift(v, dv)
    return du + u * drift, diagonal(c).real, adjoint(dv + v * drift)


def _svd_from_qr(a: Array, e: Array, q: Array, r: Array) -> Sequence[Array]:
    """The SVD of A, from Q R = A / 2ᵉ. A itself is an argument only for the sake of the rule."""
    u, s, vh = svd_kernel(r)
    return matmul(q, u), scaled(s, e), vh


def _svd_placeholders(a: Array, *_: Array) -> Sequence[Array]:
    k = min(a.shape)
    return a[:, :k], a.diagonal().real, a[:k]


_SVD_RULE = Rule(3, _jvp)
_svd = Operation(svd_kernel, _svd_placeholders, _SVD_RULE)
_svdvals = dataclasses.replace(
    _svd, kernel=functools.partial(svd_kernel, vectors=False), full=svd_kernel
)
_tall_svd = Operation(_svd_from_qr, _svd_placeholders, _SVD_RULE)


def _by_tall_qr(a: Array) -> bool:
    """Whether A, or its adjoint, starts with the tall route of `qr`."""
    return a.size > 0 and is_tall(max(a.shape), min(a.shape))


def _scaled_qr(a: Array, mode: str) -> tuple[Array, ...]:
    """An exponent e, and the QR factors of A / 2ᵉ, which cannot overflow."""
    (a,) = placed_alike([a])
    e = safe_exponents(largest(column_sizes(lax.stop_gradient(a))))
    return e, *qr(scaled(a, -e), mode, "auto")


def _by_routine(kernel: Routine, a: Array) -> Sequence[Array]:
    """U, S and Vᴴ by a caller's routine."""

    def decompose(tall: Array, _: bool) -> Factors:
        wanted = dict(zip(("U", "S", "Vh"), _svd_placeholders(tall), strict=True))
        u, s, vh = foreign.call(kernel, tall, wanted, full_matrices=False)
        return u, s, adjoint(vh), is_finite(u, s[:, None], vh)

    return foreign.with_rule(_SVD_RULE, functools.partial(svd_kernel, decompose=decompose), a)


def svd(a: Array, kernel: Routine | None = None) -> Sequence[Array]:
    if kernel is not None and a.size:
        return _by_routine(kernel, a)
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


def full_svd(a: Array, kernel: Routine | None = None) -> Sequence[Array]:
    u, s, vh = svd(a, kernel)
    return completed(u), s, adjoint(completed(adjoint(vh)))
