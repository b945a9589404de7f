"""Derivatives of eigenvalues, singular values and their vectors, written from the results."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._core.lanes import adjoint, diagonal
from jaxqr._core.products import inner, matmul
from jaxqr._core.scaling import eps, magnitude, scaled, unit_exponent
from jaxqr._spectral.conventions import phase_drift

Arrays = Sequence[Array]


def resolved_inverse(gaps: Array, size: Array) -> Array:
    """1 / gaps, but zero where a gap is only the rounding error of a matrix of norm ``size``.

    A cluster then cannot spoil the derivative of anything outside it.
    """
    cluster = magnitude(gaps) <= 4 * max(len(gaps), 2) * eps(gaps) * size
    return jnp.where(cluster, 0, 1 / jnp.where(cluster, 1, gaps))


def svd_jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """With C = Uᴴ E V, Uᴴ dU ± Vᴴ dV = (C ± Cᴴ) / (sⱼ ∓ sᵢ)."""
    (a,), (u, s, v), (da,) = args, results, tangents
    if len(u) < len(v):
        return svd_jvp([adjoint(a)], [v, s, u], [adjoint(da)])[::-1]
    e = unit_exponent(a)
    s, moved = scaled(s, -e), matmul(scaled(da, -e), v)
    c = inner(u, moved)
    together = (c + adjoint(c)) / 2 * resolved_inverse(s - s[:, None], s[0])
    apart = (c - adjoint(c)) / 2 * resolved_inverse(s + s[:, None], s[0])
    du, dv = matmul(u, together + apart), matmul(v, together - apart)
    if len(u) > len(v):
        du += (moved - matmul(u, c)) * resolved_inverse(s, s[0])
    drift = phase_drift(v, dv)
    return du + u * drift, scaled(diagonal(c).real, e), dv + v * drift
