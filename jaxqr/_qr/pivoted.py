"""Householder QR with column pivoting (Businger and Golub, 1965)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repair
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import Index, index, scan, take, transpose, triu
from jaxqr._lanes.permutations import overwrite, swap
from jaxqr._lanes.scaling import nonzero, norm
from jaxqr._lanes.sums import argmax, pick
from jaxqr._lanes.thresholds import UNROLLED_STEPS, is_large, is_tall
from jaxqr._qr.householder import with_q
from jaxqr._qr.reflectors import Reflector, reflect, reflector

Merit = Callable[[Array, Array], Array]

# Updating a norm by Pythagoras magnifies its error by the square of the factor it has shrunk by, so
# past this factor it is computed afresh (after Drmač and Bujanović, LAPACK Working Note 176).
_MAX_SHRINKAGE = 4


def _norms_from(j: Index, columns: Array) -> Array:
    rest = jnp.where(index(columns, 1) >= j, columns, 0)
    if rest.ndim > 2 and len(rest) > UNROLLED_STEPS:  # the choice would keep the sums scalar
        rest = stored(rest)
    return norm(transpose(rest), core=2)


def _downdated(norms: Array, exact: Array, j: Index, columns: Array) -> tuple[Array, Array]:
    """The norms of the columns below row j, and what each was when last computed afresh."""
    lost = jnp.minimum(abs(take(columns, j, 1)) / nonzero(norms), 1)
    norms *= jnp.sqrt((1 - lost) * (1 + lost))
    stale = (index(norms) > j) & (norms * _MAX_SHRINKAGE < exact)
    return repair(stale, lambda: (_norms_from(j + 1, columns),) * 2, (norms, exact))


def _norm(norms: Array, order: Array) -> Array:
    return norms


def triangularize_pivoted(a: Array, n: int, merit: Merit = _norm) -> tuple[Reflector, Array, Array]:
    """As `triangularize`, and the order that it gave to the first n columns.

    Each step takes the column of most ``merit``, a function of the norms and the order so far.
    """
    # Otherwise norms are updated, which saves a pass over the matrix but costs bookkeeping.
    afresh = not (is_large(len(a), n) or is_tall(len(a), n))

    def step(state: Any, j: Index) -> tuple[Any, Reflector]:
        columns, order, kept = state
        norms = _norms_from(j, columns[:n]) if afresh else kept[0]
        best = argmax(jnp.where(index(norms) >= j, merit(norms, order), -1))
        x = pick(columns[:n] if best.ndim else columns, best)
        h = reflector(x, j, pick(norms, best) if afresh else None)
        columns = reflect(h, columns, adjoint=True)
        columns = overwrite(columns, best, take(columns, j))
        columns = overwrite(columns, j, jnp.where(index(x) == j, h.beta, x))
        if not afresh:
            kept = _downdated(swap(norms, j, best), swap(kept[1], j, best), j, columns[:n])
        return (columns, swap(order, j, best), kept), h

    columns = transpose(a)
    order = jnp.broadcast_to(index(columns[:n, 0]), columns[:n, 0].shape)
    kept = None if afresh else (_norms_from(0, columns[:n]),) * 2
    (columns, order, _), hs = scan(step, (columns, order, kept), min(len(a), n))
    return hs, triu(transpose(columns[:, : len(hs.beta)])), order


def pivoted_qr(a: Array, merit: Merit = _norm) -> tuple[Array, Array, Array]:
    """The reduced Q and R of ``a[:, order]``, and the order."""
    return with_q(lambda b: triangularize_pivoted(b, a.shape[1], merit), a, staged=False)
