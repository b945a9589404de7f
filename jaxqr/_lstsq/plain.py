"""A problem as one plain matrix, so that a method need know nothing of weights or a ridge.

Rows that are very many, or spread over devices, give way to a triangle with the same solutions.
A caller who needs Q itself, and not only Qᴴb, forbids that with ``keep_q``. Its problem must have
no ridge, and lie on one device.
"""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import beside, eye
from jaxqr._lanes.shards import WHOLE
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import triangularize
from jaxqr._qr.tsqr import tsqr_rows
from jaxqr._target.thresholds import is_large, is_tall


def stacked(p: Problem, keep_q: bool = False) -> Array:
    """[√ridge·L 0; √W A √W b]."""
    m, n = p.a.shape[:2]
    system = p.whiten(beside(p.a, p.b))
    if keep_q:
        return system
    if is_tall(m, n):
        system = tsqr_rows(system, n)
    elif p.shards != WHOLE and m > n:
        system = triangularize(system, n)[1]
    system = p.shards.stack(system)
    if p.ridge is None:
        return system
    # On top, so that a large ridge does not cancel b against itself.
    return jnp.concatenate([jnp.sqrt(p.ridge) * p.measure(eye(n, system.shape[1], system)), system])


def triangle(p: Problem) -> Array:
    """[R Qᴴb] of the `stacked` system. Q is never formed."""
    system, (m, n) = stacked(p), p.a.shape[:2]
    return system if is_tall(m, n) and len(system) == n else triangularize(system, n)[1]


def compact(p: Problem, keep_q: bool = False) -> list[Array]:
    """A and b for a method that pivots. That is slow on a large matrix, so it gets few rows."""
    m, n = p.a.shape[:2]
    if keep_q or p.is_wide:
        return [p.a, p.b]
    return jnp.split(triangle(p) if m > n and is_large(m, n) else stacked(p), [n], axis=1)


def widened(p: Problem) -> Problem:
    """Turn a wide problem into [√ridge·I √W A] (s, x) = √W b, which has no weights or ridge.

    The last n entries of its shortest solution are the x that is wanted.
    """
    a, m = p.whiten(p.a), len(p.a)
    if p.ridge is not None:
        a = jnp.concatenate([jnp.sqrt(p.ridge) * eye(m, m, a), a], axis=1)
    return Problem(a, p.whiten(p.b))
