"""Adding rows to A and removing them, when only R is kept."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import adjoint, diagonal, index, steps, take, triu, with_diagonal
from jaxqr._lanes.products import inner, matmul, vecmat
from jaxqr._lanes.scaling import (
    column_sizes,
    eps,
    exponent,
    is_finite,
    norm,
    safe_exponents,
    scaled,
    squared,
)
from jaxqr._lanes.sums import total
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._qr.derivatives import Triangle, rule_through
from jaxqr._qr.factorizations import placeholders, reduced_factors
from jaxqr._qr.factors import positive_rows
from jaxqr._qr.reflectors import reflector
from jaxqr._qr.rotations import rotation
from jaxqr._target.fusion import stored
from jaxqr._target.thresholds import is_tall
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.rules import Rule


def _absorb(r: Array, rows: Array, noise: Array | None = None) -> Array:
    """Fold ``rows`` into R, one short reflector per column. Pivots below ``noise`` are zero."""

    def step(rows: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        j, top = item
        x = jnp.concatenate([take(top, j)[None], take(rows, j, 1)])
        h = reflector(x if noise is None else jnp.where(norm(x) > take(noise, j), x, 0), 0)
        w = stored(h.tau.conj() * (top + vecmat(h.v[1:].conj(), rows)))
        return rows - h.v[1:, None] * w, jnp.where(index(top) == j, h.beta, top - w)

    return positive_rows(lax.scan(step, rows, (steps(len(r)), r))[1])


def _append(r: Array, rows: Array) -> tuple[None, Array]:
    r = triu(r)
    if len(rows) > len(r):
        rows = reduced_factors(rows)[1]
    e = safe_exponents(jnp.maximum(column_sizes(r), column_sizes(rows)))
    return None, nan_unless(is_finite(r, rows), scaled(_absorb(scaled(r, -e), scaled(rows, -e)), e))


def _stacked(r: Array, rows: Array) -> Array:
    return jnp.concatenate([Triangle.of(r).restrict(r), rows])


def _append_with_q(r: Array, rows: Array) -> tuple[Array, Array]:
    """The rule needs Q, which costs O(n³) like the rule itself."""
    return reduced_factors(jnp.concatenate([triu(r), rows]))


def _append_many(r: Array, rows: Array) -> Attempt:
    return cholesky_qr(jnp.concatenate([triu(r), rows])) if is_tall(*rows.shape[:2]) else None


def _remove_one(r: Array, row: Array, lengths: Array) -> Array:
    """LINPACK's downdate: with pᴴR = row, rotate the unit vector (ρ, p) to (1, 0) and R with it."""
    n = len(r)
    noise = 4 * max(n, 2) * eps(r)
    # How far RᴴR may fall short of semidefinite: earlier removals leave errors well above eps.
    slack = eps(r) ** 0.5 / 4

    # A row with a zero pivot must be zero, or p would not be found by substitution.
    empty = abs(diagonal(r)) <= noise * lengths
    stray = jnp.where(empty[:, None], r, 0)
    r = jnp.where(empty[:, None], 0, r)
    misplaced = (abs(stray) > noise * lengths).any((0, 1))
    r = repair(misplaced, functools.partial(_absorb, r, stray, noise * lengths), r)

    def substitute(rest: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        j, r_row = item
        p = stored(jnp.where(take(r_row, j) == 0, 0, take(rest, j) / take(r_row, j)))
        return rest - p * r_row, p.conj()

    unexplained, p = lax.scan(substitute, row, (steps(n), r))
    left = 1 - total(squared(p))
    possible = (left >= -slack) & (abs(unexplained) <= slack * lengths).all(0)

    def rotate(state: tuple[Array, Array], item: tuple[Array, Array]) -> Any:
        (rho, removed), (p_i, r_row) = state, item
        g = rotation(rho, p_i)
        removed, r_row = g(removed, r_row)
        return (g(rho, p_i)[0], removed), r_row

    rho = jnp.sqrt(jnp.where(left > 2 * eps(r), left, 0)).astype(r.dtype)
    return nan_unless(
        possible, lax.scan(rotate, (rho, jnp.zeros_like(row)), (p, r), reverse=True)[1]
    )


def _remove(r: Array, rows: Array) -> tuple[Array]:
    r = triu(r)
    e = exponent(column_sizes(r))
    unit = scaled(r, -e)
    lengths = norm(unit, core=2)
    unit, _ = lax.scan(lambda r, row: (_remove_one(r, row, lengths), None), unit, scaled(rows, -e))
    return (nan_unless(is_finite(r, rows, unit), scaled(positive_rows(unit), e)),)


def _remove_jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """Cholesky's rule: with H the tangent of RᴴR and S = R⁻¹, dR = (upper half of Sᴴ H S) R."""
    old, (new, e) = Triangle.of(args[0]), Triangle.of(results[0]).scaled()
    r, rows, dr, d_rows = (
        scaled(x, -e)
        for x in (old.restrict(args[0]), args[1], old.restrict(tangents[0]), tangents[1])
    )
    h = inner(r, dr) - inner(rows, d_rows)
    s = new.inverse()
    f = inner(s, h + adjoint(h))
    c = matmul(f, s)
    # F − C R is zero at full rank, and otherwise keeps the derivative of RᴴR exact.
    d_new = f - matmul(c - with_diagonal(triu(c), diagonal(c) / 2), new.r)
    return (scaled(new.restrict(d_new), e),)


_appended = Operation(
    _append,
    lambda r, rows: placeholders(jnp.concatenate([r, rows])),
    rule_through(_stacked),
    fast=_append_many,
    full=_append_with_q,
)
_removed = Operation(_remove, lambda r, rows: [r], Rule(1, _remove_jvp))


def append(r: Array, rows: Array) -> Array:
    return _appended(r, rows, wanted=(1,))[0] if rows.size else r


def remove(r: Array, rows: Array) -> Array:
    return _removed(r, rows)[0] if rows.size else r
