"""Changing a QR factorization in place of computing it again (Golub and Van Loan, section 6.5).

Each change is one or two chains of rotations of neighbouring rows, applied to R and to Qᴴ alike.
Reduced factors first gain a basis vector in the direction that the change needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import Index, index, pad, put, steps, take, transpose
from jaxqr._lanes.products import matmul, matvec
from jaxqr._lanes.scaling import norm
from jaxqr._qr.gram_schmidt import next_vector, project_out
from jaxqr._qr.rotations import Rotation, rotation


class Rows(NamedTuple):
    """R and Qᴴ, or one row of each."""

    r: Array
    qh: Array

    def row(self, i: Index) -> "Rows":
        return Rows(take(self.r, i), take(self.qh, i))

    def with_row(self, i: Index, row: "Rows") -> "Rows":
        return Rows(put(self.r, row.r[None], i), put(self.qh, row.qh[None], i))

    def padded(self, before: int, after: int) -> "Rows":
        return Rows(pad(self.r, before, after), pad(self.qh, before, after))


def _rotate(g: Rotation, upper: Rows, lower: Rows) -> tuple[Rows, Rows]:
    (r_upper, r_lower), (q_upper, q_lower) = g(upper.r, lower.r), g(upper.qh, lower.qh)
    return Rows(r_upper, q_upper), Rows(r_lower, q_lower)


def _fold(rows: Rows, w: Array, into: Index = 0) -> tuple[Rows, Array]:
    """Rotate upwards until ``w[into:]`` is gathered in one entry, which is also returned.

    R gains a subdiagonal.
    """
    last = len(w) - 1

    def step(t: Array, state: tuple[Rows, Rows, Array]) -> tuple[Rows, Rows, Array]:
        done, lower, gathered = state
        i = last - 1 - t
        g = rotation(take(w, i), gathered)
        upper, lower = _rotate(g, rows.row(i), lower)
        return done.with_row(i + 1, lower), upper, g(take(w, i), gathered)[0]

    done, upper, gathered = lax.fori_loop(0, last - into, step, (rows, rows.row(last), w[last]))
    return done.with_row(into, upper), gathered


def _clear_subdiagonal(rows: Rows, d: Index = 1, first: int = 0) -> Rows:
    """Rotate downwards to clear subdiagonal ``d`` of R, from column ``first`` on."""
    m, n = rows.r.shape[:2]
    start = jnp.minimum(first + d - 1, m - 1)
    stop = jnp.maximum(jnp.minimum(n + d - 1, m - 1), start)

    def step(i: Array, state: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        (done, upper), lower = state, rows.row(i + 1)
        g = rotation(take(upper.r, i + 1 - d), take(lower.r, i + 1 - d))
        upper, lower = _rotate(g, upper, lower)
        return done.with_row(i, upper), lower

    done, lower = lax.fori_loop(start, stop, step, (rows, rows.row(start)))
    return done.with_row(stop, lower)


def _is_reduced(rows: Rows) -> bool:
    return rows.qh.shape[0] < rows.qh.shape[1]


def _span(rows: Rows, u: Array, at: Index, avoid: Array | bool = False) -> Rows:
    """Fill the empty row ``at`` of Qᴴ so that u lies in the span of Q."""
    remainder, _ = project_out(rows.qh, u.conj(), passes=2)
    new, _ = next_vector(rows.qh, remainder, norm(u), avoid)
    return rows._replace(qh=put(rows.qh, new[None], at))


def add_products(rows: Rows, u: Array, v: Array) -> Rows:
    """A + U Vᴴ, one column of U and V at a time."""
    extra = int(_is_reduced(rows))

    def step(rows: Rows, pair: tuple[Array, Array]) -> tuple[Rows, None]:
        u, v = pair
        if extra:
            rows = _span(rows.padded(0, 1), u, len(rows.r))
        rows, length = _fold(rows, matvec(rows.qh, u))
        rows = rows._replace(r=rows.r.at[0].add(length * v.conj()))
        return _clear_subdiagonal(rows).padded(0, -extra), None

    return lax.scan(step, rows, (transpose(u), transpose(v)))[0]


def delete_rows(rows: Rows, k: int, p: int) -> Rows:
    """Once a row of Q is (1, 0, …, 0), it can go, and with it the first row of R."""
    size, m = rows.qh.shape[:2]
    spare = min(p, m - size)  # while Q is not square, a new basis vector replaces the one that goes
    coordinate = index(rows.qh[0])

    def remove(rows: Rows, i: Array) -> Rows:
        rows = _fold(rows, take(rows.qh, i, 1))[0].padded(-1, 1)
        return rows._replace(qh=jnp.where(coordinate == i, 0, rows.qh))

    def replace_and_remove(i: Array, rows: Rows) -> Rows:
        axis = jnp.where(coordinate == i, 1, jnp.zeros_like(rows.qh[0]))
        return remove(_span(rows, axis, size, avoid=(k <= coordinate) & (coordinate < i)), i)

    if spare:
        rows = lax.fori_loop(k, k + spare, replace_and_remove, rows.padded(0, 1)).padded(0, -1)
    if p > spare:
        rows = lax.fori_loop(k + spare, k + p, lambda i, rows: remove(rows, i), rows)
    r, qh = rows.padded(0, spare - p)
    return Rows(r, jnp.concatenate([qh[:, :k], qh[:, k + p :]], axis=1))


def insert_columns(rows: Rows, u: Array, k: int) -> Rows:
    """Each new column is a spike in R, which is folded up to the diagonal."""
    (size, m), p = rows.qh.shape[:2], u.shape[1]
    if extra := min(p, m - size):
        rows = rows.padded(0, extra)
        rows = lax.fori_loop(0, extra, lambda i, rows: _span(rows, take(u, i, 1), size + i), rows)
    r = jnp.concatenate([rows.r[:, :k], matmul(rows.qh, u), rows.r[:, k:]], axis=1)

    def step(rows: Rows, j: Array) -> tuple[Rows, None]:
        return _fold(rows, take(rows.r, j, 1), into=j)[0], None

    return lax.scan(step, rows._replace(r=r), k + steps(max(min(p, len(r) - k), 0)))[0]


def clear_subdiagonals(rows: Rows, p: int, first: int) -> Rows:
    """Make R triangular again after its columns from ``first`` on have moved left by p."""
    return lax.fori_loop(0, p, lambda i, rows: _clear_subdiagonal(rows, p - i, first), rows)
