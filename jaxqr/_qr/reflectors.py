"""Householder reflectors H = I − τ v vᴴ, singly and in compact WY blocks.

They act on matrices stored column by column, ``columns = transpose(a)``, so that the entries a
reflector combines lie together in memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import Index, index, take, with_diagonal
from jaxqr._lanes.products import long_outer, matmul, matvec, outer
from jaxqr._lanes.scaling import divide, nonzero, norm
from jaxqr._lanes.sums import combined, pick
from jaxqr._lanes.triangular import invert_triangular


class Reflector(NamedTuple):
    """Hᴴ x = β eⱼ with β real and vⱼ = 1. A sequence of them stacks along the first axis."""

    v: Array
    tau: Array
    beta: Array


def reflector(x: Array, j: Index, length: Array | None = None) -> Reflector:
    """The reflector that folds ``x[j:]``, of this length, into entry j and leaves ``x[:j]`` alone.

    It reflects even when there is nothing to fold, so that it depends smoothly on x except where
    Re x[j] changes sign. A zero vector is reflected like eⱼ, with β = −0.
    """
    i, alpha = index(x), pick(x, j) if jnp.ndim(j) else take(x, j)
    x = jnp.where(i >= j, x, 0)
    length = norm(x) if length is None else length
    beta = jnp.where(alpha.real < 0, length, -length)
    tau = stored(jnp.where(length == 0, 2, 1 - divide(alpha, beta)))
    # v = x / (α − β); a complex division could underflow on the way.
    v = divide(x, nonzero(beta)) / -tau if jnp.iscomplexobj(x) else x / nonzero(alpha - beta)
    v = jnp.where(i == j, 1, v)
    return Reflector(stored(v), tau, beta)


def reflect(h: Reflector, columns: Array, *, adjoint: bool = False) -> Array:
    """H, or Hᴴ, applied to each of ``columns``."""
    tau = h.tau.conj() if adjoint else h.tau
    return columns - matvec(columns, h.v.conj())[:, None] * (tau * h.v)


def wy_triangle(hs: Reflector) -> Array:
    """The upper triangle T with H₁ H₂ ⋯ = I − V T Vᴴ, from T⁻¹ + T⁻ᴴ = VᴴV."""
    return invert_triangular(with_diagonal(long_outer(hs.v, hs.v).conj(), 1 / hs.tau))


def reflect_block(hs: Reflector, parts: list[Array], *, adjoint: bool = False) -> list[Array]:
    """H₁ H₂ ⋯, or its adjoint, applied by matrix products to columns that are cut into parts."""
    t, vs = wy_triangle(hs), lax.split(hs.v, [part.shape[1] for part in parts], 1)
    overlaps = combined([long_outer(part, v) for part, v in zip(parts, vs, strict=True)])
    weights = matmul(overlaps, t.conj()) if adjoint else outer(overlaps, t.conj())
    return [part - matmul(weights, v) for part, v in zip(parts, vs, strict=True)]
