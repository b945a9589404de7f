"""Householder reflectors H = I − τ v vᴴ, one at a time.

They act on matrices stored column by column, ``columns = transpose(a)``, so that the entries a
reflector combines lie together in memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import Index, index, scan, take
from jaxqr._lanes.products import matvec
from jaxqr._lanes.scaling import divide, nonzero, norm, squared, to_unit
from jaxqr._lanes.sums import pick, total
from jaxqr._target.floats import underflows_gradually
from jaxqr._target.fusion import stored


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
    factor = None
    if underflows_gradually(x.dtype):  # a tiny β would have too few digits to keep H unitary
        factor = to_unit(x)
        x, alpha = x * factor, alpha * factor
        length = jnp.sqrt(total(squared(x)))
    elif length is None:
        length = norm(x)
    beta = jnp.where(alpha.real < 0, length, -length)
    tau = stored(jnp.where(length == 0, 2, 1 - divide(alpha, beta)))
    # v = x / (α − β); a complex division could underflow on the way.
    v = divide(x, nonzero(beta)) / -tau if jnp.iscomplexobj(x) else x / nonzero(alpha - beta)
    v = jnp.where(i == j, 1, v)
    return Reflector(stored(v), tau, beta if factor is None else beta / factor)


def reflect(h: Reflector, columns: Array, *, adjoint: bool = False) -> Array:
    """H, or Hᴴ, applied to each of ``columns``."""
    tau = h.tau.conj() if adjoint else h.tau
    return columns - matvec(columns, h.v.conj())[:, None] * (tau * h.v)


def fold_columns(columns: Array, count: int, first: Index = 0) -> tuple[Array, Reflector]:
    """Fold the first ``count`` columns onto a diagonal that starts in row ``first``."""

    def step(columns: Array, j: Index) -> tuple[Array, Reflector]:
        h = reflector(pick(columns, j), first + j)
        return stored(reflect(h, columns, adjoint=True)), h

    return scan(step, columns, count)


def multiply_columns(hs: Reflector, columns: Array) -> Array:
    """H₁ H₂ ⋯ applied to ``columns``."""
    return lax.scan(lambda c, h: (reflect(h, c), None), columns, hs, reverse=True)[0]
