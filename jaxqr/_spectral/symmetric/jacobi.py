"""Jacobi's method for small Hermitian matrices.

It finds every eigenvalue of a positive definite D C D with an error of κ(C)·eps relative to
itself, whatever the diagonal D is (Demmel and Veselić, 1992).
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import adjoint, diagonal, eye, index, pad, transpose, with_diagonal
from jaxqr._lanes.scaling import eps, exponent, magnitude, nonzero, phase, power_of_two, tiny
from jaxqr._lanes.sums import some
from jaxqr._qr.rotations import Rotation
from jaxqr._spectral.tournament import next_seats
from jaxqr._target.fusion import stored

# Convergence is quadratic, so a handful of sweeps is usual.
_MAX_SWEEPS = 40


def _tangent(alpha: Array, beta: Array, gamma: Array) -> Array:
    """The tangent of the smaller angle that diagonalises [[α, γ], [γ̄, β]]."""
    half_gap, size = (beta - alpha) / 2, abs(gamma)
    unit = power_of_two(-exponent(jnp.maximum(abs(half_gap), size)), size.dtype)
    half_gap, size = half_gap * unit, size * unit
    return phase(half_gap) * size / nonzero(abs(half_gap) + jnp.sqrt(half_gap**2 + size**2))


def _annihilate(alpha: Array, beta: Array, gamma: Array) -> tuple[Rotation, Array]:
    """The rotation that diagonalises that block, and what it moves from α to β."""
    t = stored(_tangent(alpha, beta, gamma))
    cosine = stored(1 / jnp.sqrt(1 + t * t))
    return Rotation(cosine, stored(-cosine * t * phase(gamma))), t * abs(gamma)


def _is_large(alpha: Array, beta: Array, gamma: Array) -> Array:
    return magnitude(gamma) > eps(gamma) * jnp.minimum(abs(alpha), abs(beta)) + 4 * tiny(gamma)


def in_rounds(a: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """The eigenvalues in no order, the eigenvectors, and which lanes converged.

    In each round the first half of the rows faces the second, and then all but one move on a seat.
    An odd order gets a zero row, which no rotation touches.
    """
    n = len(a)
    half, spare = (n + 1) // 2, n % 2

    def reseated(p: Array, q: Array) -> Array:
        seats = [p, q] if half == 1 else next_seats([p, q, p[:0]], jnp.concatenate)
        return jnp.concatenate(seats)

    def turned(g: Rotation, x: Array) -> Array:
        return stored(reseated(*Rotation(g.c[:, None], g.s[:, None])(x[:half], x[half:])))

    def sweep(state: Any) -> Any:
        count, pending, *matrix = state

        def play(_: Array, matrix: list[Array]) -> list[Array]:
            d, off, vt = matrix  # ``off`` is transposed too
            g, moved = _annihilate(d[:half], d[half:], jnp.where(pending, diagonal(off, -half), 0))
            off = jnp.where(index(off, 0) % half == index(off, 1) % half, 0, off)
            d = reseated(d[:half] - moved, d[half:] + moved)
            return [d, turned(g, adjoint(turned(g, off))), turned(g, vt)]

        d, off, vt = lax.fori_loop(0, 2 * half - 1, play, matrix)
        large = some(some(_is_large(d[:, None], d, off), core=2))
        return count + 1, pending & large, d, off, vt

    a = pad(pad(a, 0, spare), 0, spare, 1)
    matrix = diagonal(a).real, with_diagonal(transpose(a), 0), eye(len(a), n * vectors, a)
    start = jnp.int32(0), jnp.ones(a.shape[2:], bool), *matrix
    _, pending, d, _, vt = lax.while_loop(lambda s: (s[0] < _MAX_SWEEPS) & s[1].any(), sweep, start)
    return d[:n], transpose(vt[:n]), ~pending


def entry_by_entry(a: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """As `in_rounds`, with ascending eigenvalues, for batches of the smallest matrices.

    Every entry is an array of its own, so no step needs a mask or a slice. The program grows with
    the cube of the order.
    """
    n = len(a)
    pairs = list(itertools.combinations(range(n), 2))

    def sweep(state: Any) -> Any:
        count, pending, d, upper, v = state
        for p, q in pairs:
            gamma = jnp.where(pending, upper[p, q], 0)
            g, moved = _annihilate(d[p], d[q], gamma)
            d[p], d[q] = d[p] - moved, d[q] + moved
            v[p], v[q] = g(v[p], v[q])
            upper[p, q] = jnp.zeros_like(gamma)
            for i in set(range(n)) - {p, q}:
                row = g(*(upper[i, j] if i < j else upper[j, i].conj() for j in (p, q)))
                for j, x in zip((p, q), row, strict=True):
                    upper[min(i, j), max(i, j)] = x if i < j else x.conj()
        large = (_is_large(d[p], d[q], upper[p, q]) for p, q in pairs)
        return count + 1, pending & functools.reduce(jnp.logical_or, large), d, upper, v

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
