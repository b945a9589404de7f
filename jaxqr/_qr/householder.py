"""Householder QR: column by column for small matrices, in panels for large ones."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import (
    adjoint,
    beside,
    eye,
    joined,
    pad,
    ranges,
    transpose,
    triu,
    with_diagonal,
)
from jaxqr._qr.panels import fold_panels, multiply_panels, triangles
from jaxqr._qr.reflectors import Reflector, fold_columns, multiply_columns
from jaxqr._target import policy, thresholds
from jaxqr._target.floats import leading_bits


def _stages(count: int, a: Array) -> int:
    return thresholds.householder_stages(count, a.ndim > 2)


def _aligned(columns: Array) -> Array:
    """Append zeros to long columns, so that all start on cache lines. They stay zero."""
    return pad(columns, 0, policy.alignment(*columns.shape[:2]), 1)


def _triangularize(a: Array, count: int, staged: bool) -> tuple[Reflector, Array, Array | None]:
    """As `triangularize`, but it also returns the T of each panel, or None if it used none."""
    in_panels = staged and thresholds.is_large(*a.shape[:2])
    width = thresholds.panel_width(count, jnp.iscomplexobj(a)) if in_panels else 1
    columns, parts, ts = _aligned(transpose(a)), [], None
    for first, last in ranges(count, _stages(count, a) if staged else 1, width):
        if in_panels:
            columns, hs, ts = fold_panels(columns, last - first, width)
        else:
            columns, hs = fold_columns(columns, last - first)
        rows = with_diagonal(triu(transpose(columns[:, : last - first])), hs.beta)
        v = pad(hs.v, first, 0, 1)[:, : len(a)]
        parts.append((hs._replace(v=v), pad(rows, first, 0, 1), ts))
        columns = columns[len(rows) :, len(rows) :]
    return joined(parts)


def triangularize(a: Array, count: int, staged: bool = True) -> tuple[Reflector, Array]:
    """Reflect the first ``count`` columns of A to a triangle, carrying the others along.

    Returns the reflectors and the first ``count`` rows of Hᴴ A, whose diagonal has either sign.
    Unless ``staged`` it is one plain loop, which is slower and much less to compile.
    """
    return _triangularize(a, count, staged)[:2]


def _multiply(hs: Reflector, columns: Array, stages: int, ts: Array | None) -> Array:
    """H₁ H₂ ⋯ applied to ``columns``. With several ``stages``, Hⱼ skips those before j."""
    count, (n, m) = len(hs.v), columns.shape[:2]
    columns = _aligned(columns)
    v = pad(hs.v, 0, columns.shape[1] - m, 1)
    if ts is None and thresholds.is_large(m, n):
        ts = triangles(v, hs.tau, thresholds.panel_width(count, jnp.iscomplexobj(v), factored=True))
    width = 1 if ts is None else ts.shape[1]
    for first, last in reversed(ranges(count, stages, width)):
        part = Reflector(v[first:last, first:], hs.tau[first:last], hs.beta[first:last])
        corner = columns[first:, first:]
        if ts is None:
            corner = multiply_columns(part, corner)
        else:
            corner = multiply_panels(part.v, ts[first // width : -(-last // width)], corner)
        # `.at[].set` would be a scatter, which an accelerator cannot run entry by entry.
        columns = lax.dynamic_update_slice(
            columns, corner, (first, first, *[0] * (corner.ndim - 2))
        )
    return columns[:, :m]


def multiply_q(hs: Reflector, x: Array) -> Array:
    """H₁ H₂ ⋯ [X; 0]."""
    return transpose(_multiply(hs, pad(transpose(x), 0, hs.v.shape[1] - len(x), 1), 1, None))


def signs(beta: Array) -> Array:
    """The signs that make the diagonal of R non-negative."""
    return jnp.where(leading_bits(beta) < 0, -1, 1).astype(beta.dtype)


def _explicit(hs: Reflector, r: Array, stages: int, ts: Array | None = None) -> tuple[Array, Array]:
    sign = signs(hs.beta)[:, None]
    q = _multiply(hs, sign * eye(len(r), hs.v.shape[1], r), stages, ts)
    return transpose(q), triu(sign * r)


def _carrying_identity(reduce: Callable[[Array], tuple[Any, ...]], a: Array) -> tuple[Any, ...]:
    """`with_q` in a single loop, from Qᴴ [A I] = [R Qᴴ]."""
    m, n = a.shape[:2]
    hs, rows, *rest = reduce(beside(a, eye(m, m, a)))
    rows = signs(hs.beta)[:, None] * rows
    return adjoint(rows[:, n:]), triu(rows[:, :n]), *rest


def with_q(reduce: Callable[[Array], tuple[Any, ...]], a: Array, stages: int) -> tuple[Any, ...]:
    """The reduced Q and R, and whatever else a triangularization of A returns."""
    if thresholds.carries_identity(*a.shape[:2]):
        return _carrying_identity(reduce, a)
    hs, r, *rest = reduce(a)
    return *_explicit(hs, r, stages), *rest


def householder(a: Array, carry: bool = False) -> tuple[Array, Array]:
    """The reduced Q and R. ``carry`` asks for Q from the same loop as R, whatever the shape."""
    count = min(a.shape[:2])
    if carry or thresholds.carries_identity(*a.shape[:2]):
        return _carrying_identity(lambda b: triangularize(b, count), a)
    hs, r, ts = _triangularize(a, count, staged=True)
    return _explicit(hs, r, _stages(count, a), ts)
