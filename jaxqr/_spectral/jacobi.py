"""Jacobi's method: one-sided for the SVD, and two-sided for very small Hermitian matrices."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core.control import nan_unless, select, stored
from jaxqr._core.lanes import eye, pad, transpose
from jaxqr._core.rotations import Rotation
from jaxqr._core.scaling import (
    eps,
    exponent,
    magnitude,
    nonzero,
    phase,
    power_of_two,
    squared,
    tiny,
)
from jaxqr._core.sums import total

# Convergence is quadratic: after pivoted QR it takes about ten sweeps at any size.
_MAX_SWEEPS = 40


def _tangent(alpha: Array, beta: Array, gamma: Array) -> Array:
    """Of the smaller angle that turns x and y to xᴴy = 0, from α = xᴴx, β = yᴴy and γ = xᴴy."""
    half_gap, size = (beta - alpha) / 2, abs(gamma)
    unit = power_of_two(-exponent(jnp.maximum(abs(half_gap), size)), size.dtype)
    half_gap, size = half_gap * unit, size * unit
    return phase(half_gap) * size / nonzero(abs(half_gap) + jnp.sqrt(half_gap**2 + size**2))


def _rotation(tangent: Array, gamma: Array) -> Rotation:
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    return Rotation(cosine.astype(gamma.dtype), -cosine * tangent * phase(gamma))


def _next_round(upper: Array, lower: Array) -> tuple[Array, Array]:
    """A round-robin tournament: all but the first player move one seat on."""
    if len(upper) == 1:
        return upper, lower
    return (
        jnp.concatenate([upper[:1], lower[:1], upper[1:-1]]),
        jnp.concatenate([lower[1:], upper[-1:]]),
    )


def orthogonalize(columns: Array) -> tuple[Array, Array]:
    """X W with orthogonal columns, and the unitary W. All three are stored column by column."""
    n, m = columns.shape[:2]
    tolerance, floor = math.sqrt(m) * eps(columns), tiny(columns) / eps(columns)
    seats = pad(jnp.concatenate([columns, eye(n, n, columns)], axis=1), 0, n % 2)

    def play(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        upper, lower, moved = state
        x, y = transpose(upper[:, :m]), transpose(lower[:, :m])
        alpha, beta, gamma = (total(z, core=2) for z in (squared(x), squared(y), x.conj() * y))
        skewed = abs(gamma) > tolerance * jnp.sqrt(alpha) * jnp.sqrt(beta)
        skewed &= jnp.minimum(alpha, beta) > floor
        g = Rotation(
            *(
                stored(z)[:, None]
                for z in _rotation(_tangent(alpha, beta, gamma), gamma).only(skewed)
            )
        )
        return *_next_round(*g(upper, lower)), moved | skewed.any(0)

    def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, upper, lower, moved = state
        return count + 1, *lax.fori_loop(
            0, len(seats) - 1, play, (upper, lower, jnp.zeros_like(moved))
        )

    start = (jnp.int32(0), *jnp.split(seats, 2), jnp.ones(columns.shape[2:], bool))
    _, upper, lower, moved = lax.while_loop(
        lambda s: (s[0] < _MAX_SWEEPS) & s[3].any(), sweep, start
    )
    seats = nan_unless(~moved, jnp.concatenate([upper, lower])[:n])
    return seats[:, :m], seats[:, m:]


def diagonalize(a: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """Ascending eigenvalues of a Hermitian matrix, its eigenvectors, and which lanes converged.

    Every entry is an array of its own, so no step needs a mask or a slice.
    """
    n = len(a)
    pairs = list(itertools.combinations(range(n), 2))

    def is_large(d: list[Array], upper: dict[tuple[int, int], Array], p: int, q: int) -> Array:
        smaller = jnp.minimum(abs(d[p]), abs(d[q]))
        return magnitude(upper[p, q]) > eps(a) * smaller + tiny(a) / eps(a)

    def sweep(state: Any) -> Any:
        count, pending, d, upper, v = state
        for p, q in pairs:
            gamma = jnp.where(pending, upper[p, q], 0)
            t = stored(_tangent(d[p], d[q], gamma))
            g = Rotation(*map(stored, _rotation(t, gamma)))
            d[p], d[q] = d[p] - t * abs(gamma), d[q] + t * abs(gamma)
            v[p], v[q] = g(v[p], v[q])
            upper[p, q] = jnp.zeros_like(gamma)
            for i in set(range(n)) - {p, q}:
                row = g(*(upper[i, j] if i < j else upper[j, i].conj() for j in (p, q)))
                for j, x in zip((p, q), row, strict=True):
                    upper[min(i, j), max(i, j)] = x if i < j else x.conj()
        pending &= functools.reduce(jnp.logical_or, (is_large(d, upper, *pq) for pq in pairs))
        return count + 1, pending, d, upper, v

    start = (
        jnp.int32(0),
        jnp.ones(a.shape[2:], bool),
        [a[i, i].real for i in range(n)],
        {pq: a[pq] for pq in pairs},
        list(eye(n, n * vectors, a)),
    )
    _, pending, d, _, v = lax.while_loop(lambda s: (s[0] < _MAX_SWEEPS) & s[1].any(), sweep, start)
    for p, q in pairs:
        (d[p], v[p]), (d[q], v[q]) = select(
            d[q] < d[p], ((d[q], v[q]), (d[p], v[p])), ((d[p], v[p]), (d[q], v[q]))
        )
    return jnp.stack(d), stored(jnp.stack(v, axis=1)), ~pending
