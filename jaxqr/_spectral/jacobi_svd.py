"""The SVD of a small pivoted triangle by one-sided Jacobi rotations (Drmač and Veselić, 2008).

Pairs of rows of R are rotated until all are orthogonal: Uᴴ R = S Vᴴ. Pivoting has put the grading
of the matrix into the lengths of those rows. Each is kept as a size times a vector of length near
1, so nothing that is squared can leave the range, and small singular values keep their digits. A
row of size zero is merely orthogonalised against the others, which completes V.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import adjoint, diagonal, eye
from jaxqr._lanes.products import row_products
from jaxqr._lanes.scaling import divide, eps, squared, squared_lengths
from jaxqr._lanes.sums import largest

# Convergence is quadratic, so a handful of sweeps is usual.
_MAX_SWEEPS = 40


class _Rows(NamedTuple):
    """Some rows of Uᴴ R, each as a size times a vector; and the same rows of Uᴴ."""

    size: Array
    vector: Array
    uh: Array

    def part(self, start: int | None, stop: int | None) -> "_Rows":
        return _Rows(*(x[start:stop] for x in self))


def _joined(*parts: _Rows) -> _Rows:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs), *parts)


def _rotate(p: _Rows, q: _Rows, active: Array) -> tuple[_Rows, _Rows, Array]:
    """Make each row of ``p`` orthogonal to its row of ``q``; and whether that was a large change."""
    x, y = p.vector, q.vector
    alpha, beta, gamma = row_products(x, x).real, row_products(y, y).real, row_products(x, y)
    larger = jnp.maximum(p.size, q.size)
    ratio = stored(jnp.where(larger == 0, 1, jnp.minimum(p.size, q.size) / larger))
    p_weight, q_weight = (jnp.where(size < larger, ratio**2, 1) for size in (p.size, q.size))

    # The tangent of the angle is τ·ratio.
    half_gap = (beta * q_weight - alpha * p_weight) / 2
    root = jnp.sqrt(half_gap**2 + squared(gamma * ratio))
    needed = active & (squared(gamma) > x.shape[1] * eps(x) ** 2 * alpha * beta)
    tau = stored(jnp.where(needed, divide(gamma, half_gap + jnp.copysign(root, half_gap)), 0))
    cosine = stored(1 / jnp.sqrt(1 + squared(tau * ratio)))[:, None]

    def turned(own: _Rows, other: _Rows, tau: Array, weight: Array) -> _Rows:
        vector = cosine * (own.vector + (tau * weight)[:, None] * other.vector)
        return _Rows(own.size, vector, cosine * (own.uh + (tau * ratio)[:, None] * other.uh))

    large = (squared(tau * ratio) > eps(x)) | (needed & (squared(gamma) > eps(x) * alpha * beta))
    return turned(p, q, -tau, q_weight), turned(q, p, tau.conj(), p_weight), large


def _sweep(seats: tuple[_Rows, ...], active: Array) -> tuple[tuple[_Rows, ...], Array]:
    """A round-robin tournament: half the rows face the other half, then they move on by a seat."""
    half, odd = len(seats[0].size), len(seats[2].size)

    def step(_: Array, state: tuple[tuple[_Rows, ...], Array]) -> tuple[tuple[_Rows, ...], Array]:
        (p, q, resting), moved = state
        p, q, large = _rotate(p, q, active)
        if odd:
            top, resting = _joined(resting, p), q.part(0, 1)
        else:  # nobody rests, so the first row keeps its seat
            top = _joined(p.part(0, 1), q.part(0, 1), p.part(1, None))
        return (
            top.part(0, -1),
            _joined(q.part(1, None), top.part(-1, None)),
            resting,
        ), moved | large

    still = jnp.zeros((half, *active.shape), bool)
    seats, moved = lax.fori_loop(0, 2 * half - 1 + 2 * odd, step, (seats, still))
    return seats, largest(moved)


def jacobi_svd(r: Array) -> tuple[Array, Array, Array, Array]:
    """U, S in no order, and V; and which lanes converged."""
    n, half, sizes = len(r), len(r) // 2, abs(diagonal(r))
    identity, active = eye(n, n, r), jnp.full(r.shape[2:], n > 1)
    rows = _Rows(
        sizes, jnp.where(sizes[:, None] == 0, identity, divide(r, sizes[:, None])), identity
    )
    if n > 1:
        _, seats, active = lax.while_loop(
            lambda s: (s[0] < _MAX_SWEEPS) & s[2].any(),
            lambda s: (s[0] + 1, *_sweep(*s[1:])),
            (0, (rows.part(0, half), rows.part(half, 2 * half), rows.part(2 * half, n)), active),
        )
        rows = _joined(*seats)
    v = adjoint(rows.vector)
    lengths = jnp.sqrt(squared_lengths(v))
    return adjoint(rows.uh), lengths * rows.size, divide(v, lengths), ~active
