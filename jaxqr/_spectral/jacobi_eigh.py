"""Jacobi's method, for batches of very small Hermitian matrices."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import eye
from jaxqr._lanes.scaling import (
    eps,
    exponent,
    magnitude,
    nonzero,
    phase,
    power_of_two,
    tiny,
)
from jaxqr._qr.rotations import Rotation

# Convergence is quadratic, so a handful of sweeps is usual.
_MAX_SWEEPS = 40


def _tangent(alpha: Array, beta: Array, gamma: Array) -> Array:
    """Of the smaller angle that diagonalises [[α, γ], [γ̄, β]]."""
    half_gap, size = (beta - alpha) / 2, abs(gamma)
    unit = power_of_two(-exponent(jnp.maximum(abs(half_gap), size)), size.dtype)
    half_gap, size = half_gap * unit, size * unit
    return phase(half_gap) * size / nonzero(abs(half_gap) + jnp.sqrt(half_gap**2 + size**2))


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
            cosine = stored(1 / jnp.sqrt(1 + t * t))
            g = Rotation(cosine, stored(-cosine * t * phase(gamma)))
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
