"""Householder QR: column by column for small matrices, in compact WY panels for large ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.bits import reinterpret
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import (
    Index,
    adjoint,
    beside,
    eye,
    joined,
    pad,
    ranges,
    scan,
    steps,
    transpose,
    triu,
    window,
    with_diagonal,
)
from jaxqr._lanes.scaling import nonzero
from jaxqr._lanes.sums import pick
from jaxqr._qr.reflectors import Reflector, reflect, reflect_block, reflector


class _Stage(NamedTuple):
    """Reflectors ``first`` to ``last`` − 1, in panels of ``width``; one at a time if that is 1."""

    first: int
    last: int
    width: int


def _stages(count: int, columns: Array) -> list[_Stage]:
    n, m, *lanes = columns.shape
    width = thresholds.panel_width(count) if thresholds.is_large(m, n) else 1
    bounds = ranges(count, thresholds.householder_stages(count, bool(lanes)), width)
    return [_Stage(first, last, min(width, last - first)) for first, last in bounds]


def _aligned(columns: Array) -> Array:
    """With zeros after long columns, so that all start on cache lines. They stay zero."""
    return pad(columns, 0, thresholds.alignment(*columns.shape[:2]), 1)


def _in_parts(columns: Array, width: int) -> list[Array]:
    """Cut up before a loop over panels, which spares `long_outer` a copy in each step."""
    m = columns.shape[1]
    size = thresholds.terms_per_product(m, width)
    return jnp.split(columns, list(range(size, m, size)) if m <= thresholds.PARTS * size else [], 1)


def _factor_columns(columns: Array, count: int, first: Index = 0) -> tuple[Array, Reflector]:
    """Fold the first ``count`` columns onto a diagonal that starts in row ``first``."""

    def step(columns: Array, j: Index) -> tuple[Array, Reflector]:
        h = reflector(pick(columns, j), first + j)
        return stored(reflect(h, columns, adjoint=True)), h

    return scan(step, columns, count)


def _factor_panels(columns: Array, count: int, width: int) -> tuple[Array, Reflector]:
    if width == 1:
        return _factor_columns(columns, count)

    def step(parts: list[Array], first: Array) -> tuple[list[Array], Reflector]:
        panel = jnp.concatenate([window(part, first, width) for part in parts], 1)
        _, hs = _factor_columns(panel, width, first)
        return reflect_block(hs, parts, adjoint=True), hs

    parts, hs = lax.scan(step, _in_parts(columns, width), steps(count // width) * width)
    return jnp.concatenate(parts, 1), jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), hs)


def triangularize(a: Array, count: int, staged: bool = True) -> tuple[Reflector, Array]:
    """Reflect the first ``count`` columns of A to a triangle, carrying the others along.

    Returns the reflectors and the first ``count`` rows of Hᴴ A, whose diagonal has either sign.
    Unless ``staged`` it is one plain loop, which is slower and much less to compile.
    """
    columns, parts = _aligned(transpose(a)), []
    for first, last, width in _stages(count, columns) if staged else [_Stage(0, count, 1)]:
        columns, hs = _factor_panels(columns, last - first, width)
        rows = upper_rows(hs, columns)
        parts.append((hs._replace(v=pad(hs.v, first, 0, 1)[:, : len(a)]), pad(rows, first, 0, 1)))
        columns = columns[len(rows) :, len(rows) :]
    return joined(parts)


def upper_rows(hs: Reflector, columns: Array) -> Array:
    """The finished rows of reflected ``columns``, without the rounding noise below the diagonal."""
    return with_diagonal(triu(transpose(columns[:, : len(hs.beta)])), hs.beta)


def _multiply_panels(hs: Reflector, columns: Array, width: int) -> Array:
    if width == 1:
        return lax.scan(lambda c, h: (reflect(h, c), None), columns, hs, reverse=True)[0]
    hs = Reflector(*(x.reshape(-1, width, *x.shape[1:]) for x in hs))
    parts = _in_parts(columns, width)
    parts, _ = lax.scan(lambda c, h: (reflect_block(h, c), None), parts, hs, reverse=True)
    return jnp.concatenate(parts, 1)


def _multiply_columns(hs: Reflector, columns: Array) -> Array:
    """H₁ H₂ ⋯ applied to ``columns``, in one loop."""
    count, (n, m) = len(hs.v), columns.shape[:2]
    if not thresholds.is_large(m, n):
        return _multiply_panels(hs, columns, 1)
    width = min(thresholds.panel_width(4 * count), count)
    (v, tau, beta), columns = (pad(x, 0, -count % width) for x in hs), _aligned(columns)
    v = pad(v, 0, columns.shape[1] - m, 1)
    return _multiply_panels(Reflector(v, nonzero(tau), beta), columns, width)[:, :m]


def _multiply_triangle(hs: Reflector, columns: Array) -> Array:
    """The same for the columns of a triangle, of which Hⱼ can skip those before j."""
    m, columns = columns.shape[1], _aligned(columns)
    v = pad(hs.v, 0, columns.shape[1] - m, 1)
    for first, last, width in reversed(_stages(len(v), columns)):
        part = Reflector(v[first:last, first:], hs.tau[first:last], hs.beta[first:last])
        corner = slice(first, None), slice(first, None)
        columns = columns.at[corner].set(_multiply_panels(part, columns[corner], width))
    return columns[:, :m]


def multiply_q(hs: Reflector, x: Array) -> Array:
    """H₁ H₂ ⋯ [X; 0]."""
    return transpose(_multiply_columns(hs, pad(transpose(x), 0, hs.v.shape[1] - len(x), 1)))


def signs(beta: Array) -> Array:
    """The signs that make the diagonal of R non-negative."""
    return jnp.where(reinterpret(beta) < 0, -1, 1).astype(beta.dtype)


def with_q(
    reduce: Callable[[Array], tuple[Any, ...]], a: Array, staged: bool = True
) -> tuple[Any, ...]:
    """The reduced Q and R, and whatever else a triangularization of A returns."""
    m, n = a.shape[:2]
    if not thresholds.carries_identity(m, n):
        hs, r, *rest = reduce(a)
        sign = signs(hs.beta)[:, None]
        q = (_multiply_triangle if staged else _multiply_columns)(hs, sign * eye(len(r), m, r))
        return transpose(q), triu(sign * r), *rest
    hs, rows, *rest = reduce(beside(a, eye(m, m, a)))  # Qᴴ [A I] = [R Qᴴ]
    rows = signs(hs.beta)[:, None] * rows
    return adjoint(rows[:, n:]), triu(rows[:, :n]), *rest


def householder(a: Array) -> tuple[Array, Array]:
    return with_q(lambda b: triangularize(b, min(a.shape[:2])), a)
