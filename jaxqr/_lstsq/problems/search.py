"""Where the search of `active_set` starts, and what is read from its end.

Without equations, it starts at the point nearest to zero that is within the bounds. With them, it
starts where a first search, for the least ‖C x − d‖, has ended.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repeat
from jaxqr._lanes.indexing import beside, eye, index, pad, take, transpose, zeros
from jaxqr._lanes.permutations import unpermute
from jaxqr._lanes.products import matvec, vecmat
from jaxqr._lanes.scaling import (
    eps,
    exponent,
    nonzero,
    norm,
    normalized,
    power_of_two,
    row_sizes,
)
from jaxqr._lanes.sums import argmax, every, largest, least, some, total
from jaxqr._lstsq.problems.active_set import Labels, State, exchanged, finished
from jaxqr._lstsq.problems.elimination import independent_rows
from jaxqr._qr.rank import noise_level

Pair = tuple[Array, Array]

# If elimination magnified the rounding of a column in use by more than this, the search is redone.
_MAX_GROWTH = 64

# An equation may miss by this many times the noise in its terms.
_DISAGREEMENT = 4


class Found(NamedTuple):
    """The end of a search.

    Attributes:
        used: The columns in use. Z and P are zero in the rows of the others.
        slopes: Aᵀ r along each column, if the basic columns move with it to keep the equations.
        z: Z Zᵀ is the inverse of AᵀA on the directions that keep the equations.
        p: C P = I, but for the equations that only repeat others.
        rank: The number of columns in use, or −1 on failure.
    """

    x: Array
    used: Array
    slopes: Array
    z: Array
    p: Array
    rank: Array


def _start(columns: Array, x: Array, reach: Array, *others: Array) -> State:
    order, rank = index(x).astype(x.dtype) + jnp.zeros_like(x), jnp.zeros(x.shape[1:], jnp.int32)
    return State(columns, Labels(order, x, reach, *others).table(), rank, rank == 0)


def _found(end: State) -> Found:
    """Put the results in the order of A's columns, and drop those that stand for the equations."""
    (rows, q), order = (end.columns.shape[1], end.equations), end.labels.order.astype(jnp.int32)
    z = pad(end.solve(eye(rows, rows, end.columns)[:, q:]), 0, len(order) - rows)
    p = z[:, :0]
    if q:  # the columns that stand for the equations began as I, and now hold the basis's inverse
        p = pad(transpose(unpermute(end.columns[:-1, :q], order)[:q]), 0, len(order) - q)
    used, slopes = end.used.astype(jnp.int32), matvec(*end.unexplained(end.target()))
    x, used, slopes, z, p = (unpermute(y, order)[q:] for y in (end.labels.x, used, slopes, z, p))
    return Found(x, used > 0, slopes, z, p, jnp.where(end.pending, -1, total(used)))


def _even_factors(c: Array) -> Array:
    """Factors that bring the equations to equal size, whatever the units of x."""
    logs, counts = exponent(abs(c)).astype(c.dtype), (c != 0).astype(c.dtype)
    rows = jnp.zeros_like(c[:, 0])
    for _ in range(3):
        columns = total(counts * (logs - rows[:, None]), core=2) / nonzero(total(counts, core=2))
        rows = total(transpose(counts * (logs - columns)), core=2)
        rows /= nonzero(total(transpose(counts), core=2))
    return power_of_two(-jnp.round(rows).astype(jnp.int32), c.dtype)


def _feasible(c: Array, d: Array, bounds: Pair) -> Array:
    """An x within the bounds that satisfies the equations, if there is one."""
    q, n = c.shape[:2]
    low, high = (pad(y, 0, max(q - n, 0)) for y in bounds)
    c = pad(c, 0, max(q - n, 0), 1)
    return search(c, d, vecmat(abs(d), abs(c)), (low, high), None).x[:n]


def _with_basis(start: State) -> State:
    """Solve each equation for its largest entry, if possible in a column between its bounds."""
    q = start.equations

    def step(i: Array, state: State) -> State:
        x, (low, high) = state.labels.x, state.labels.bounds
        entries = jnp.where((index(x) >= q) & (low < high), abs(take(state.columns, i, 1)[:-1]), 0)
        inside = jnp.where((low < x) & (x < high), entries, 0)
        j = argmax(jnp.where(largest(inside) > 0, inside, entries))
        return exchanged(state, i, j, largest(entries) > 0)

    return lax.fori_loop(jnp.int32(0), jnp.int32(q), step, start)


def _settled(found: Found, c: Array, d: Array, bounds: Pair) -> Found:
    """Solve for the basic columns once more, and fail if C x = d does not then hold to rounding."""
    x = jnp.clip(found.x + matvec(found.p, d - matvec(c, found.x)), *bounds)
    terms = abs(d) + matvec(abs(c), jnp.maximum(abs(x), abs(found.x)))
    inherited = matvec(abs(c), matvec(abs(found.p), terms))
    terms += jnp.minimum(inherited, _MAX_GROWTH * largest(terms))
    holds = every(abs(d - matvec(c, x)) <= _DISAGREEMENT * noise_level(c) * terms)
    return found._replace(x=x, rank=jnp.where(holds, found.rank, -1))


def _with_equations(a: Array, b: Array, bounds: Pair, c: Array, d: Array) -> Found:
    """Each equation first has a basic column of its own, which is held at zero.

    One that only repeats others is cleared, and so keeps that column.
    """
    q, (low, high) = len(c), bounds
    factors = 1 / nonzero(row_sizes(c))
    if q > 1:
        factors = jnp.where(independent_rows(normalized(c, core=2))[1], factors, 0)
    top = beside(eye(q, q, c), factors[:, None] * c, (factors * d)[:, None])
    columns = transpose(jnp.concatenate([top, beside(zeros(len(a), q, a), a, b[:, None])]))

    def attempt(count: Array, last: tuple[Found, Array]) -> tuple[Found, Array]:
        x, *limits = (pad(y, q, 0) for y in (last[0].x, low, high))
        ones = jnp.ones_like(x)
        start = _start(columns, x, norm(b) * ones, *limits, ones, abs(columns[:-1, :q]))
        start = start._replace(rank=start.rank + q, leaving=start.rank - 1, growth=ones[0])
        start = _with_basis(start)
        end = finished(start)
        assert end.growth is not None
        found = _found(end)
        # The basis was the best for the start. After two more tries, go on only while x moves.
        noise = _MAX_GROWTH * eps(x) * (norm(b) + start.labels.load())
        moved = some(abs(found.x - last[0].x) > noise)
        return found, (end.growth > _MAX_GROWTH) & (moved | (count < 2)) & (found.rank >= 0)

    x = _feasible(c, d, bounds)
    rank = jnp.zeros(x.shape[1:], jnp.int32)
    first = Found(x, x != x, x, zeros(len(x), len(a), a), zeros(len(x), q, a), rank), rank == 0
    found, pending = repeat(attempt, first, lambda state: state[1], len(x) + 3)

    found = found._replace(p=found.p * factors, rank=jnp.where(pending, -1, found.rank))
    return _settled(found, c, d, bounds)


def _lengths(a: Array, equations: Pair | None) -> Array:
    """The norms of the columns. A zero one counts as so short that it leads in its equations."""
    lengths = norm(a, core=2)
    if equations is None:
        return nonzero(lengths)
    c = abs(equations[0])
    others = row_sizes(jnp.where(lengths > 0, c / nonzero(lengths), 0))[:, None]
    shortest = least(jnp.where((c > 0) & (others > 0), c / nonzero(others), jnp.inf), core=2)
    return jnp.where(lengths == 0, jnp.where(shortest < jnp.inf, shortest, 1), lengths)


def search(a: Array, b: Array, reach: Array, bounds: Pair | None, equations: Pair | None) -> Found:
    """Find x for one vector b, and an A with no more rows than columns.

    ``reach`` is |A|ᵀ|b| from before any reduction. ``bounds`` are None for x ≥ 0, and ``equations``
    are C and d.
    """
    lengths, size = _lengths(a, equations), norm(b)
    a, reach = a / lengths, jnp.minimum(2 * reach / lengths, size)
    limits = jax.tree.map(lambda y: y * lengths, bounds)
    if equations is not None:
        c, d = equations[0] / lengths, equations[1]
        factors = _even_factors(c) if len(c) > 1 else jnp.ones_like(d)
        found = _with_equations(a, b, limits, factors[:, None] * c, factors * d)
        found = found._replace(p=found.p * factors)
    else:
        x = jnp.zeros_like(reach) if bounds is None else jnp.clip(0, *limits)
        found = _found(finished(_start(transpose(beside(a, b[:, None])), x, reach, *limits or ())))
    x, valid = found.x / lengths, jnp.isfinite(largest(lengths) + size)
    if bounds is not None:
        x = jnp.where(found.x <= limits[0], bounds[0], jnp.clip(x, *bounds))
        x = jnp.where(found.x >= limits[1], bounds[1], x)
    z, p = (y / lengths[:, None] for y in (found.z, found.p))
    return found._replace(x=x, z=z, p=p, rank=jnp.where(valid, found.rank, -1))
