"""Householder QR: column by column for small matrices, in compact WY panels for large ones."""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core import thresholds
from jaxqr._core.lanes import (
    Index,
    eye,
    is_small,
    pad,
    steps,
    take,
    transpose,
    triu,
    window,
    with_diagonal,
)
from jaxqr._core.reflectors import Reflector, reflect, reflect_block, reflector


def _is_blocked(count: int, columns: Array) -> bool:
    return not is_small(*columns.shape[:2]) and max(count, len(columns)) > thresholds.PANEL


def _stages(count: int) -> list[tuple[int, int, int]]:
    """Split ``count`` reflectors into stages of equal panels: (first, panels, panel width)."""
    width = thresholds.PANEL
    panels, rest = divmod(count, width)
    edges = sorted({panels * i // thresholds.STAGES for i in range(thresholds.STAGES + 1)})
    stages = [(lo * width, hi - lo, width) for lo, hi in itertools.pairwise(edges)]
    return stages + [(count - rest, 1, rest)] * (rest > 0)


def _factor_columns(columns: Array, count: int, first: Index = 0) -> tuple[Array, Reflector]:
    """Fold the first ``count`` columns onto a diagonal that starts in row ``first``."""

    def step(columns: Array, j: Array) -> tuple[Array, Reflector]:
        h = reflector(take(columns, j), first + j)
        return reflect(h, columns, adjoint=True), h

    return lax.scan(step, columns, steps(count))


def _factor_panels(columns: Array, panels: int, width: int) -> tuple[Array, Reflector]:
    def step(columns: Array, first: Array) -> tuple[Array, Reflector]:
        _, hs = _factor_columns(window(columns, first, width), width, first)
        return reflect_block(hs, columns, adjoint=True), hs

    columns, hs = lax.scan(step, columns, steps(panels) * width)
    return columns, jax.tree.map(lambda x: x.reshape(panels * width, *x.shape[2:]), hs)


def triangularize(a: Array, count: int) -> tuple[Reflector, Array]:
    """Reflect the first ``count`` columns of A to a triangle, carrying the others along.

    Returns the reflectors and the first ``count`` rows of Hᴴ A, whose diagonal has either sign.
    """
    columns = transpose(a)
    if not _is_blocked(count, columns):
        columns, hs = _factor_columns(columns, count)
        return hs, upper_rows(hs, columns)

    parts = []
    for first, panels, width in _stages(count):
        columns, hs = _factor_panels(columns, panels, width)
        rows = upper_rows(hs, columns)
        parts.append((hs._replace(v=pad(hs.v, first, 0, 1)), pad(rows, first, 0, 1)))
        columns = columns[len(rows) :, len(rows) :]
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)


def upper_rows(hs: Reflector, columns: Array) -> Array:
    """The finished rows of reflected ``columns``, without the rounding noise below the diagonal."""
    return with_diagonal(triu(transpose(columns[:, : len(hs.beta)])), hs.beta)


def _multiply_columns(hs: Reflector, columns: Array, *, triangular: bool) -> Array:
    """H₁ H₂ ⋯ applied to ``columns``. If they are ``triangular``, Hⱼ skips those before j."""
    count = len(hs.v)
    if not _is_blocked(count, columns):
        return lax.scan(lambda c, h: (reflect(h, c), None), columns, hs, reverse=True)[0]

    for first, panels, width in reversed(_stages(count)):
        part = hs._replace(v=hs.v[:, first:])
        last = first + panels * width
        blocks = Reflector(*(x[first:last].reshape(panels, width, *x.shape[1:]) for x in part))
        corner = (slice(first if triangular else 0, None), slice(first, None))
        moved, _ = lax.scan(
            lambda c, h: (reflect_block(h, c), None), columns[corner], blocks, reverse=True
        )
        columns = columns.at[corner].set(moved)
    return columns


def multiply_q(hs: Reflector, x: Array) -> Array:
    """H₁ H₂ ⋯ [X; 0]."""
    columns = pad(transpose(x), 0, hs.v.shape[1] - len(x), 1)
    return transpose(_multiply_columns(hs, columns, triangular=False))


def multiply_q_adjoint(hs: Reflector, x: Array) -> Array:
    """(H₁ H₂ ⋯)ᴴ X."""
    return transpose(
        lax.scan(lambda c, h: (reflect(h, c, adjoint=True), None), transpose(x), hs)[0]
    )


def signs(hs: Reflector) -> Array:
    """The signs that make the diagonal of R non-negative."""
    return jnp.where(jnp.signbit(hs.beta), -1, 1).astype(hs.beta.dtype)


def explicit_factors(hs: Reflector, r: Array) -> tuple[Array, Array]:
    """The reduced Q and R from the results of a triangularization."""
    sign = signs(hs)[:, None]
    q = _multiply_columns(hs, sign * eye(len(r), hs.v.shape[1], r), triangular=True)
    return transpose(q), triu(sign * r)


def householder(a: Array) -> tuple[Array, Array]:
    return explicit_factors(*triangularize(a, min(a.shape[:2])))
