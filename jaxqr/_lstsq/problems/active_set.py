"""Lawson and Hanson's active set method for least squares with x ≥ 0 (1974, chapter 23).

It keeps Qᴴ [A b], with the columns in use first and triangular. A column comes in by one reflector
and leaves by a chain of rotations. Each step does one or the other, in every lane at its own place.

A step mixes only the rows in which its column is not zero. So a part of the problem keeps its
digits beside a much larger one, if the two are independent or nearly so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair, repeat, select
from jaxqr._lanes.indexing import beside, excerpt, eye, index, pad, put, take, transpose
from jaxqr._lanes.permutations import overwrite, swap, unpermute
from jaxqr._lanes.products import matvec
from jaxqr._lanes.scaling import eps, nonzero, norm, squared_lengths
from jaxqr._lanes.sums import argmax, largest, pick, some
from jaxqr._qr.rank import solve_block
from jaxqr._qr.reflectors import reflect, reflector
from jaxqr._qr.rotations import rotation
from jaxqr._target.fusion import stored

# A column seldom comes in more than once or twice, even among sums of exponentials.
STEPS_PER_COLUMN = 20

# Rounding has moved each unit column by up to about this many eps.
_ERROR = 2


class _State(NamedTuple):
    """Everything is in the ``order`` of the columns, of which the first ``rank`` are in use."""

    columns: Array
    order: Array
    reach: Array  # the share of b, at most 1, in the rows where a column of A is not zero
    rank: Array
    x: Array
    pending: Array

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """Solve with the triangle of the columns in use."""
        return solve_block(transpose(self.columns), self.rank, b, adjoint=adjoint)


def _most_promising(state: _State) -> tuple[Array, Array]:
    """The column that would lower the residual r most, and whether any would.

    Its slope aᵀr must be more than the rounding errors of a and of r can explain. Those of r are
    in proportion to the column's reach. If the columns in use nearly cancel it, they would all grow
    with it, and their errors count as well.
    """
    columns, rank = state.columns, state.rank
    rest = stored(jnp.where(index(columns, 1) >= rank, columns, 0))
    a, r = rest[:-1], rest[-1]
    slopes, lengths = matvec(a, r), jnp.sqrt(squared_lengths(transpose(a)))
    noise = matvec(abs(a), abs(r)) / nonzero(lengths) + state.reach * lengths
    sums = state.solve(jnp.ones_like(rest[0])[:, None], adjoint=True)[:, 0]
    growth = 1 - matvec(columns[:-1], sums)
    downhill = slopes > 2 * _ERROR * eps(columns) * noise
    independent = lengths > _ERROR * eps(columns) * growth
    gains = stored(jnp.where(downhill & independent, slopes / lengths, 0))
    return argmax(gains), largest(gains) > 0


def _with_column(state: _State, j: Array, wanted: Array) -> _State:
    columns, order, reach, rank, *_ = state
    place = jnp.where(wanted, rank, -1)
    j, first = jnp.where(wanted, j, -1), jnp.minimum(rank, len(order) - 1)
    a = pick(columns, jnp.maximum(j, 0))
    row = jnp.minimum(rank, len(a) - 1)
    pivot = jnp.where(wanted, argmax(jnp.where(index(a) >= row, abs(a), -1)), row)
    a = swap(a, row, pivot)
    h = reflector(a, row)
    columns = overwrite(columns, j, pick(columns, first))
    columns = transpose(swap(transpose(columns), row, pivot))
    columns = reflect(h._replace(tau=jnp.where(wanted, h.tau, 0)), stored(columns))
    a = jnp.where(index(a) < rank, a, jnp.where(index(a) == rank, h.beta, 0))
    order, reach = (swap(y, first, jnp.where(wanted, j, first)) for y in (order, reach))
    return _State(overwrite(columns, place, a), order, reach, rank + wanted, state.x, state.pending)


def _without_column(state: _State, j: Array, wanted: Array) -> _State:
    """Take a column out of use. The later ones move up, and rotations restore the triangle."""
    last = state.rank - 1
    j = jnp.where(wanted, j, len(state.order))

    def moved(a: Array) -> Array:
        i = index(a)
        return jnp.where((i < j) | (i > last), a, jnp.where(i == last, pick(a, j), pad(a, -1, 1)))

    def rotate(i: Array, rows: Array) -> Array:
        upper, lower = excerpt(rows, i, 2)
        g = rotation(take(upper, i), take(lower, i)).only((j <= i) & (i < last))
        upper, lower = g(upper, lower)
        return put(
            rows, jnp.stack([upper, jnp.where((index(lower) == i) & (i < last), 0, lower)]), i
        )

    rows = transpose(moved(state.columns))
    if len(rows) > 1:
        rows = lax.fori_loop(j.min(), jnp.where(wanted, last, 0).max(), rotate, rows)
    x = jnp.where(index(state.x) < state.rank - wanted, moved(state.x), 0)
    order, reach = moved(state.order), moved(state.reach)
    return _State(transpose(rows), order, reach, state.rank - wanted, x, state.pending)


def _step(_: Array, state: _State) -> _State:
    """Move towards the fit on the columns in use, as far as x stays non-negative."""
    x, n = state.x, len(state.x)
    fit = stored(pad(state.solve(state.columns[-1][:, None])[:, 0], 0, n - state.columns.shape[1]))
    blocking = (index(x) < state.rank) & (fit <= 0)
    shares = stored(jnp.where(blocking, x / nonzero(x - fit), 1))
    first, blocked = argmax(jnp.where(blocking, -shares, -2)), some(blocking)
    x = select(blocked, jnp.maximum(x + pick(shares, first) * (fit - x), 0), fit)

    best, promising = _most_promising(state)
    state = state._replace(x=x, pending=blocked | promising)
    state = _with_column(state, best, promising & ~blocked)
    return repair(blocked, lambda: _without_column(state, first, blocked), state)


def search(a: Array, b: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Find x ≥ 0 for one vector b, and an A with no more rows than columns.

    Returns x, the Z of the columns in use, and the number of those columns, which is −1 on failure.


    Z Zᵀ is the inverse of AᵀA on the columns in use, and zero elsewhere. ``reach`` is |A|ᵀ|b|
    from before any reduction.
    """
    (m, n), system = a.shape[:2], beside(a, b[:, None])
    lengths = nonzero(norm(system, core=2))
    columns = transpose(system / lengths)
    x, rank = jnp.zeros_like(a[0]), jnp.zeros(a.shape[2:], jnp.int32)
    reach = jnp.minimum(2 * reach / lengths[:n] / lengths[n], 1)
    start = _State(columns, index(x) + jnp.zeros(x.shape, jnp.int32), reach, rank, x, rank == 0)
    end = repeat(_step, start, lambda state: state.pending, STEPS_PER_COLUMN * n + 1)
    x, z = (unpermute(y, end.order) for y in (end.x, pad(end.solve(eye(m, m, a)), 0, n - m)))
    rank = jnp.where(end.pending | ~jnp.isfinite(largest(lengths)), -1, end.rank)
    return x * (lengths[n] / lengths[:n]), z / lengths[:n, None], rank
