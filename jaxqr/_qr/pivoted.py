"""Householder QR with column pivoting (Businger and Golub, 1965)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import (
    Index,
    index,
    joined,
    pad,
    put,
    ranges,
    scan,
    steps,
    take,
    transpose,
    triu,
    zeros,
)
from jaxqr._lanes.permutations import overwrite, permute, swap
from jaxqr._lanes.scaling import nonzero, norm
from jaxqr._lanes.sums import argmax, every, pick
from jaxqr._lanes.updates import changeable
from jaxqr._qr.householder import with_q
from jaxqr._qr.reflectors import Reflector, reflect, reflector
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored
from jaxqr._target.thresholds import is_large, is_tall, reduction_stages

Merit = Callable[[Array, Array], Array]

# Updating a norm by Pythagoras magnifies its error by the square of the factor it has shrunk by, so
# past this factor it is computed afresh (after Drmač and Bujanović, LAPACK Working Note 176).
_MAX_SHRINKAGE = 4


def _norms_from(j: Index, columns: Array) -> Array:
    rest = jnp.where(index(columns, 1) >= j, columns, 0)
    if rest.ndim == 2 and rest.size > thresholds.CHEAP_TO_COPY:  # it would really be transposed
        return jax.vmap(norm)(rest)
    if rest.ndim > 2 and len(rest) > thresholds.UNROLLED_STEPS:  # else the sums stay scalar
        rest = stored(rest)
    return norm(transpose(rest), core=2)


def _norm(norms: Array, order: Array) -> Array:
    return norms


def _by_swaps(columns: Array, n: int, count: int, merit: Merit) -> tuple[Reflector, Array, Array]:
    """Pivot by swapping columns. For a small matrix, whose norms are cheap to compute afresh."""

    def step(state: tuple[Array, Array], j: Index) -> tuple[tuple[Array, Array], Reflector]:
        columns, order = state
        norms = _norms_from(j, columns[:n])
        best = argmax(jnp.where(index(norms) >= j, merit(norms, order), -1))
        x = pick(columns[:n] if best.ndim else columns, best)
        h = reflector(x, j, pick(norms, best))
        columns = reflect(h, columns, adjoint=True)
        columns = overwrite(columns, best, take(columns, j))
        columns = overwrite(columns, j, jnp.where(index(x) == j, h.beta, x))
        return (columns, swap(order, j, best)), h

    order = jnp.broadcast_to(index(columns[:n, 0]), columns[:n, 0].shape)
    (columns, order), hs = scan(step, (columns, order), count)
    return hs, triu(transpose(columns[:, :count])), order


class _Progress(NamedTuple):
    """The state after j steps.

    ``place`` has for each column the step that took it as pivot, or else the number of steps.
    """

    j: Array
    columns: Any
    place: Array
    hs: Reflector


def _in_place(columns: Array, order: Array, count: int, merit: Merit) -> _Progress:
    """Pivot without moving any column, so that changes to the matrix can be delayed.

    A step needs only the pivot column and its row of R, by which it updates the norms. A panel
    starts from exact norms, and ends early if one goes stale (Quintana-Ortí, Sun and Bischof,
    1998).
    """
    n = len(order)

    def step(state: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        (j, columns, place, hs), norms = state
        best = argmax(jnp.where(place == count, merit(norms, order), -1))
        h = reflector(columns.row(best), j)
        columns = columns.minus((stored(h.tau.conj() * columns.matvec(h.v.conj())), h.v))
        lost = jnp.minimum(abs(columns.column(j)[:n]) / nonzero(norms), 1)
        hs = jax.tree.map(lambda many, one: put(many, one[None], j), hs, h)
        place = jnp.where(steps(n) == best, j, place)
        return _Progress(j + 1, columns, place, hs), norms * jnp.sqrt((1 - lost) * (1 + lost))

    def panel(done: _Progress) -> _Progress:
        exact = _norms_from(done.j, done.columns[:n])

        def goes_on(state: tuple[_Progress, Array]) -> Array:
            (j, columns, place, _), norms = state
            fresh = every((place < count) | ~(norms * _MAX_SHRINKAGE < exact))
            return (j < count) & columns.has_room & fresh

        start = done._replace(columns=changeable(done.columns, count, changes=1))
        done, _ = lax.while_loop(goes_on, step, (start, exact))
        return done._replace(columns=done.columns.value)

    v = zeros(count, columns.shape[1], columns)
    blank = Reflector(v, v[:, 0], v[:, 0].real)
    start = _Progress(jnp.int32(0), columns, jnp.full(n, count, jnp.int32), blank)
    return lax.while_loop(lambda done: done.j < count, panel, start)


def _in_stages(
    columns: Array, n: int, count: int, merit: Merit, stages: int
) -> tuple[Reflector, Array, Array]:
    """Pivot in one large matrix. Each stage sorts the columns, and leaves a smaller matrix."""
    order, r, parts = steps(n), jnp.zeros((0, len(columns)), columns.dtype), []
    for first, last in ranges(count, stages):
        _, columns, place, hs = _in_place(columns, order[first:], last - first, merit)
        place = jnp.pad(place, (0, len(columns) - len(place)), constant_values=last - first)
        place, moves = lax.sort_key_val(place, steps(len(place)))
        columns, moves = permute(columns, moves), jnp.append(steps(first), first + moves)
        rows = transpose(columns[:, : last - first])
        pivots = jnp.where(index(rows) == place, hs.beta[:, None], 0)
        rows = jnp.where(index(rows) < place, rows, pivots)
        r = jnp.concatenate([permute(r, moves, 1), pad(rows, first, 0, 1)])
        order, columns = order[moves[:n]], columns[last - first :, last - first :]
        parts.append(hs._replace(v=pad(hs.v, first, 0, 1)))
    return joined(parts), r, order


def triangularize_pivoted(
    a: Array, n: int, merit: Merit = _norm, staged: bool = False
) -> tuple[Reflector, Array, Array]:
    """As `triangularize`, and the order that it gave to the first n columns.

    Each step takes the column of most ``merit``, a function of their norms and indices.
    """
    m, count = len(a), min(len(a), n)
    if a.ndim > 2 or not (is_large(m, n) or is_tall(m, n)):
        return _by_swaps(transpose(a), n, count, merit)
    return _in_stages(transpose(a), n, count, merit, reduction_stages(count) if staged else 1)


def pivoted_qr(a: Array, merit: Merit = _norm) -> tuple[Array, Array, Array]:
    """The reduced Q and R of ``a[:, order]``, and the order."""
    reduce = functools.partial(triangularize_pivoted, n=a.shape[1], merit=merit, staged=True)
    return with_q(reduce, a, reduction_stages(min(a.shape[:2])))
