"""The active set method for least squares with bounds (Lawson and Hanson, 1974, chapter 23).

It keeps Qᴴ [A b], with the columns in use first and triangular. A column comes in by one reflector
and leaves by a chain of rotations. Each step does one or the other, in every lane at its own place.
Any other column rests at one of its bounds (Stark and Parker, 1995), or waits between them.

A step mixes only the rows in which its column is not zero. So a part of the problem keeps its
digits beside a much larger one, if the two are independent or nearly so.

Equations C x = d are q more rows on top. Each is solved for one of the first q columns, which is
its basic column and is eliminated from all other rows. The triangle then gives the fit that keeps
the equations. A basic column can leave only by handing its equation to another one in use.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.choices import repair, repeat, select
from jaxqr._lanes.indexing import Index, diagonal, excerpt, index, pad, put, take, transpose
from jaxqr._lanes.permutations import overwrite, swap
from jaxqr._lanes.products import matmul, matvec, vecmat
from jaxqr._lanes.scaling import eps, nonzero, row_sizes, squared_lengths
from jaxqr._lanes.sums import argmax, largest, pick, reduce, some, total
from jaxqr._qr.rank import solve_block
from jaxqr._qr.reflectors import reflect, reflector
from jaxqr._qr.rotations import rotation
from jaxqr._target.fusion import stored

# A column seldom comes in more than once or twice, even among sums of exponentials.
STEPS_PER_COLUMN = 20

# Rounding has moved each unit column by up to about this many eps.
_ERROR = 2

# An entry of an equation is zero if it is within this many eps of the terms that cancelled in it.
_CANCELLED = 32

# A column may take over an equation if no other in use has an entry this many times as large.
_PIVOT_RATIO = 8


class Labels(NamedTuple):
    """What is known about each column of A, and moves with it.

    Attributes:
        order: Its place in A.
        reach: How much of b lies in the rows where the column is not zero.
        low, high: The bounds, or None for 0 and ∞.
        sizes: With equations, how much elimination has magnified the column's rounding errors.
        terms: With equations, the largest term that has gone into its entry in each of them.
    """

    order: Array
    x: Array
    reach: Array
    low: Any = None
    high: Any = None
    sizes: Any = None
    terms: Any = None

    @property
    def bounds(self) -> tuple[Any, Any]:
        return (0, jnp.inf) if self.low is None else (self.low, self.high)

    def table(self) -> Array:
        parts = [y[:, None] for y in self[:_SINGLE_LABELS] if y is not None]
        return jnp.concatenate(parts if self.terms is None else [*parts, self.terms], axis=1)

    def load(self) -> Array:
        """With equations, the size of the terms whose rounding errors x brings into b."""
        return total(self.sizes * abs(self.x))


_SINGLE_LABELS = Labels._fields.index("terms")


class State(NamedTuple):
    """The columns of A, of which the first ``rank`` are in use, and then b.

    Attributes:
        table: The `Labels` side by side, so that one operation moves them all.
        leaving: With equations, a basic column that has still to leave, or −1.
        growth: With equations, the largest of the `Labels.sizes` that a column in use has had.
    """

    columns: Array
    table: Array
    rank: Array
    pending: Array
    leaving: Array | None = None
    growth: Array | None = None

    @property
    def equations(self) -> int:
        return max(self.table.shape[1] - _SINGLE_LABELS, 0)

    @property
    def labels(self) -> Labels:
        single = jnp.unstack(self.table[:, :_SINGLE_LABELS], axis=1)
        return Labels(*single, *[self.table[:, _SINGLE_LABELS:]] * bool(self.equations))

    @property
    def used(self) -> Array:
        return index(self.labels.x) < self.rank

    def solve(self, b: Array, adjoint: bool = False) -> Array:
        """Solve with the triangle of the columns in use."""
        return solve_block(transpose(self.columns), self.rank, b, adjoint=adjoint)

    def target(self) -> Array:
        """What the columns that are not in use leave of b."""
        if self.labels.low is None:
            return self.columns[-1]
        return self.columns[-1] - vecmat(jnp.where(self.used, 0, self.labels.x), self.columns[:-1])

    def unexplained(self, target: Array) -> tuple[Array, Array]:
        """The parts of each column, and of the `target`, that those in use cannot match."""
        both = self.columns
        if self.labels.low is not None:
            both = overwrite(both, len(self.table), target)
        rest = stored(jnp.where(index(both, 1) >= self.rank, both, 0))
        return rest[:-1], rest[-1]


def _independent(state: State, lengths: Array) -> Array:
    """The columns whose unexplained parts, of these lengths, are more than rounding error.

    If multiples of the columns in use nearly cancel one, their errors count as well. With x ≥ 0,
    only those that would grow with it matter. With other bounds all do, and we estimate their size
    by sums with random signs. That is needed only if the triangle has a small determinant.
    """
    a, labels, q = state.columns[:-1], state.labels, state.equations
    rows, error = jnp.ones_like(a[0]), _ERROR * eps(a)
    if labels.low is None:
        return lengths > error * (1 - matvec(a, state.solve(rows[:, None], adjoint=True)[:, 0]))
    sizes = labels.sizes if q else jnp.ones_like(lengths)

    def estimated() -> Array:
        rng, shape = np.random.default_rng(0), (len(rows), 2)
        probes = (rng.uniform(1, 3, shape) * rng.choice([-1, 1], shape)).astype(a.dtype)
        probes = jnp.expand_dims(probes, range(2, a.ndim)) * sizes[: len(rows), None]
        sums = abs(matmul(a, state.solve(jnp.where(index(probes) < q, 0, probes), adjoint=True)))
        return lengths > error * (4 * sizes + sums[:, 0] + sums[:, 1])

    # A triangle with unit columns has no singular value under 0.6 times its determinant.
    is_pivot = (q <= index(rows)) & (index(rows) < state.rank)
    pivots = jnp.where(is_pivot, abs(diagonal(a)) / sizes[: len(rows)], 1)
    surely = lengths * reduce(pivots, 0, pivots.shape[1:], lax.mul) > 16 * len(rows) * error * sizes
    return repair(some(~surely & (lengths > 0)), estimated, surely)


def _gains(state: State, a: Array, r: Array, lengths: Array) -> Array:
    """How much each column would shorten the residual r. ``a`` holds their unexplained parts.

    A slope aᵀr counts only if it is more than the rounding errors of a and of r can explain. Those
    of r are in proportion to the column's reach, and to the x that has been taken out of b.
    """
    (_, x, reach, low, high, sizes, _), slopes = state.labels, matvec(a, r)
    spread = matvec(abs(a), abs(r)) / nonzero(lengths)
    if low is not None:
        slopes = jnp.where(jnp.where(slopes > 0, x < high, x > low), abs(slopes), 0)
        if sizes is None:
            reach += total(jnp.where(state.used, 0, abs(x)))
        else:
            spread, reach = spread * sizes, reach + state.labels.load()
    return jnp.where(slopes > 2 * _ERROR * eps(a) * (spread + reach * lengths), slopes / lengths, 0)


def _with_column(state: State, j: Array, wanted: Array) -> State:
    """Bring a column into use. Where none is ``wanted``, each of these steps changes nothing."""
    columns, table, rank = state[:3]
    place, row = jnp.minimum(rank, len(table) - 1), jnp.minimum(rank, columns.shape[1] - 1)
    j = jnp.where(wanted, j, place)
    a = pick(columns, j)
    pivot = jnp.where(wanted, argmax(jnp.where(index(a) >= row, abs(a), -1)), row)
    a = swap(a, row, pivot)
    h = reflector(a, row)
    columns = overwrite(columns, j, pick(columns, place))
    columns = transpose(swap(transpose(columns), row, pivot))
    columns = reflect(h._replace(tau=jnp.where(wanted, h.tau, 0)), stored(columns))
    a = jnp.where(wanted & (index(a) >= rank), jnp.where(index(a) == rank, h.beta, 0), a)
    columns, table = overwrite(columns, place, a), swap(table, place, j)
    return state._replace(columns=columns, table=table, rank=rank + wanted)


def _without_column(state: State, j: Array, wanted: Array) -> State:
    """Take a column out of use. The later ones move up, and rotations restore the triangle."""
    last = state.rank - 1
    j = jnp.where(wanted, j, len(state.labels.x))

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
    table = moved(state.table)
    return state._replace(columns=transpose(rows), table=table, rank=state.rank - wanted)


def exchanged(state: State, i: Index, j: Index, wanted: Array) -> State:
    """Solve equation i for column j, which changes places with the basic column i."""
    columns, labels, q = state.columns, state.labels, state.equations
    places = index(columns[:, 0])
    is_own, is_new = (index(columns, 1) == i) & wanted, (places == j) & wanted
    column = jnp.where(wanted, pick(columns, j), 0)
    pivot = jnp.where(wanted, pick(column, i), 1)

    def pivoted(row: Array) -> Array:
        """A row over the pivot, with the 1 of the old basic column moved from place i to j."""
        row = jnp.where(places[: len(row)] == i, 0, jnp.where(is_new[: len(row)], 1, row))
        return stored(row / pivot)

    row, own = pivoted(pick(transpose(columns), i)), abs(pivoted(pick(transpose(labels.terms), i)))
    is_own &= (places != i)[:, None]
    columns = jnp.where(is_new[:, None], 0, columns) - row[:, None] * column
    columns = jnp.where(is_own, row[:, None], columns)

    terms = jnp.where(is_new[:-1, None], 0, labels.terms)
    terms = jnp.maximum(terms, own[:, None] * abs(column[:q]))
    terms = jnp.maximum(terms, abs(row[:-1, None]) * jnp.where(wanted, pick(labels.terms, j), 0))
    terms, entries = jnp.where(is_own[:-1, :q], own[:, None], terms), columns[:-1, :q]
    if q > 1:  # else nothing has been subtracted from an equation
        is_zero = (abs(entries) <= _CANCELLED * eps(row) * terms) & ~is_own[:-1, :q] & wanted
        columns = jnp.where(pad(pad(is_zero, 0, 1), 0, len(column) - q, 1), 0, columns)
        terms = jnp.where(is_zero, 0, terms)
    moved = state._replace(table=swap(state.table, i, jnp.where(wanted, j, i))).labels
    sizes = jnp.maximum(moved.sizes, 1 + row_sizes(entries))
    table = moved._replace(sizes=sizes, terms=terms).table()
    return state._replace(columns=stored(columns), table=table)


def _without_any_column(state: State, j: Array, wanted: Array) -> State:
    """`_without_column`, for one that may be basic.

    It hands its equation to the first of the other columns in use. If the entry there is too small,
    that column leaves instead, and the basic one tries again in the next step.
    """
    q = state.equations
    if q:
        entries = pick(transpose(state.columns[:-1, :q]), jnp.minimum(j, q - 1))
        entries = jnp.where(state.used & (index(entries) >= q), abs(entries), 0)
        is_basic, will_do = wanted & (j < q), _PIVOT_RATIO * entries[q] >= largest(entries)
        state = exchanged(state, jnp.minimum(j, q - 1), q, is_basic & will_do)
        state = state._replace(leaving=jnp.where(is_basic & ~will_do, j, -1))
    return _without_column(state, jnp.maximum(j, q), wanted)


def _advanced(state: State, target: Array) -> tuple[Array, Array, Array]:
    """Move towards the fit on the columns in use, as far as x stays within its bounds.

    Returns the new x, whether a column blocked its way, and which one.
    """
    x, (low, high), q, moving = state.labels.x, state.labels.bounds, state.equations, state.used
    fit = pad(state.solve(target[:, None])[:, 0], 0, len(x) - len(target))
    fit = stored(fit if state.labels.low is None else jnp.where(moving, fit, x))
    if q:  # if its equation has no other column in use, a basic one moves only by rounding
        others = (moving & (index(x) >= q))[:, None] & (state.columns[:-1, :q] != 0)
        moving &= ~pad(~some(others, core=2), 0, len(x) - q)
    blocking, nearest = moving & ((fit <= low) | (fit >= high)), jnp.clip(fit, low, high)
    shares = stored(jnp.where(blocking, (x - nearest) / nonzero(x - fit), 1))
    first, blocked = argmax(jnp.where(blocking, -shares, -2)), some(blocking)
    partly = jnp.clip(x + pick(shares, first) * (fit - x), low, high)
    return jnp.where(blocked & (index(x) != first), partly, nearest), blocked, first


def _step(_: Array, state: State) -> State:
    """Advance x. Then drop the column that blocked it, or else add the one that gains most."""
    labels, target = state.labels, stored(state.target())
    a, r = state.unexplained(target)
    lengths = jnp.sqrt(squared_lengths(transpose(a)))
    independent = _independent(state, lengths)
    x, blocked, first = _advanced(state, target)
    if labels.low is not None:  # x stays where it is until the waiting columns have come in
        is_inside = (labels.low < labels.x) & (labels.x < labels.high)
        waiting = jnp.where(independent & is_inside, lengths, 0)
        waits = largest(waiting) > 0
        x, blocked = jnp.where(waits, labels.x, x), blocked & ~waits
    if state.leaving is not None and state.growth is not None:
        still = state.leaving >= 0
        x, first = select(still, (labels.x, state.leaving), (x, first))
        growth = jnp.maximum(state.growth, largest(jnp.where(state.used, labels.sizes, 0)))
        blocked, state = blocked | still, state._replace(growth=growth)
    is_x = index(state.table, 1) == Labels._fields.index("x")
    state = state._replace(table=stored(jnp.where(is_x, x[:, None], state.table)))

    gains = jnp.where(independent, _gains(state, a, r, lengths), 0)
    gains = stored(gains if labels.low is None else jnp.where(waits, waiting, gains))
    promising = largest(gains) > 0
    state = state._replace(pending=blocked | promising)
    state = _with_column(state, argmax(gains), promising & ~blocked)
    drop = functools.partial(_without_any_column, j=first, wanted=blocked)
    return lax.cond(blocked.any(), drop, lambda state: state, state)


def finished(start: State) -> State:
    """The end of the search from a point within the bounds. If it is still pending, it failed."""
    return repeat(_step, start, lambda state: state.pending, STEPS_PER_COLUMN * len(start.used) + 1)
