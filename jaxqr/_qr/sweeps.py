"""Applying a Q from modified Gram-Schmidt, whose columns are only nearly orthogonal.

Such a Q is as good as Householder's if its columns are applied one after another: down them, and
back up (Björck and Paige, BIT 34, 1994).

A sweep passes over the right-hand sides twice for each column. If they are many, matrix
products take its place. With L the part of QᴴQ below the diagonal, a sweep down takes the multiples
(I + L)⁻¹ Qᴴ f of the columns out of f. A sweep up has Lᴴ in place of L.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.indexing import eye, take, transpose, zeros
from jaxqr._lanes.products import inner, matmul, rank_one
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._target.fusion import stored
from jaxqr._target.thresholds import has_many_sides, sweeps_up_by_products


def _coupling(q: Array) -> Array:
    """(I + L)⁻¹, where L is the part of QᴴQ below the diagonal."""
    return solve_triangular(inner(q, q), eye(q.shape[1], q.shape[1], q), lower=True, unit=True)


def _overlaps(column: Array, r: Array) -> Array:
    """columnᴴ r. Unlike `vecmat`, `inner` keeps a sum over the rows of a tall matrix accurate."""
    return inner(column[:, None], r)[0]


def down(q: Array, f: Array) -> tuple[Array, Array]:
    """Take each column of Q out of f in turn. Returns what is left, and the multiples taken."""
    if has_many_sides(*f.shape):
        coupling = _coupling(q)
        t = matmul(coupling, inner(q, f))
        rest = f - matmul(q, t)
        missed = matmul(coupling, inner(q, rest))  # again, for what the long sums rounded away
        return rest - matmul(q, missed), t + missed

    def step(r: Array, column: Array) -> tuple[Array, Array]:
        t = stored(_overlaps(column, r))
        return r - rank_one(column, t), t

    return lax.scan(step, f, transpose(q))


def up(q: Array, r: Array | None, h: Array | None, passes: Array | None = None) -> Array:
    """Move r along each column of Q, from the last to the first, so that Qᴴ r becomes h.

    One of r and h may be None, for zeros. The sweep is made once, or ``passes`` times.
    """
    sides = h if r is None else r
    assert sides is not None
    if not sweeps_up_by_products(*q.shape[:2], *sides.shape[1:]):
        return _up_in_turn(q, zeros(len(q), sides.shape[1], sides) if r is None else r, h, passes)
    coupling = _coupling(q)

    def sweep(r: Array) -> Array:
        excess = inner(q, r) if h is None else inner(q, r) - h
        return r - matmul(q, inner(coupling, excess))

    r = matmul(q, inner(coupling, sides)) if r is None else sweep(r)
    return r if passes is None else lax.fori_loop(1, passes, lambda _, r: sweep(r), r)


def _up_in_turn(q: Array, r: Array, h: Array | None, passes: Array | None) -> Array:
    columns, n = transpose(q), np.int32(q.shape[1])

    def step(i: Array, r: Array) -> Array:
        j = n - 1 - (i if passes is None else lax.rem(i, n))
        column = take(columns, j)
        t = _overlaps(column, r)
        t = t if h is None else t - take(h, j)
        t = t if passes is None else jnp.where(i < n * passes, t, 0)
        return r - rank_one(column, stored(t))

    return lax.fori_loop(np.int32(0), n if passes is None else n * passes.max(), step, r)
