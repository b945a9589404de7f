"""The SVD of a small pivoted triangle by one-sided Jacobi rotations (Drmač and Veselić, 2008).

Pairs of rows of R are rotated until all are orthogonal: Uᴴ R = S Vᴴ. Pivoting has put the grading
of the matrix into the lengths of those rows. Each is kept as a size times a vector of length near
1, so nothing that is squared can leave the range, and small singular values keep their digits. A
row of size zero is merely orthogonalised against the others, which completes V.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, diagonal, eye, index
from jaxqr._lanes.scaling import divide, eps, squared, squared_lengths
from jaxqr._lanes.sums import some, sum_of_products
from jaxqr._spectral.tournament import next_seats, seated
from jaxqr._target.fusion import stored

# Convergence is quadratic, so a handful of sweeps is usual.
_MAX_SWEEPS = 40


def _relative_sizes(sizes: Array) -> Array:
    """For each round and pair, the sizes of its two rows over the larger of them."""
    seats, rounds = seated(np.arange(len(sizes))), []
    for _ in range((len(sizes) - 1) | 1):
        seats = next_seats(seats, np.concatenate)
        rounds.append(seats[:2])
    pairs = sizes[np.array(rounds)]
    larger = jnp.maximum(pairs[:, :1], pairs[:, 1:])
    return jnp.where(larger == 0, 1, pairs / larger)


def _rotate(p: Array, q: Array, sizes: Array, active: Array) -> tuple[Array, Array, Array]:
    """Make each row of ``p`` orthogonal to its row of ``q``; and whether that was a large change.

    Axis 1 of a row holds its vector, then perhaps its row of Uᴴ.
    """
    x, y = p[:, 0], q[:, 0]
    alpha, beta, gamma = (
        sum_of_products(u, v.conj(), 1, active.shape) for u, v in ((x, x), (y, y), (x, y))
    )
    alpha, beta, ratio = alpha.real, beta.real, sizes[0] * sizes[1]

    # The tangent of the angle is τ·ratio.
    half_gap = (beta * sizes[1] ** 2 - alpha * sizes[0] ** 2) / 2
    root = jnp.sqrt(half_gap**2 + squared(gamma * ratio))
    root = jnp.where(half_gap < 0, -root, root)
    needed = active & (squared(gamma) > x.shape[1] * eps(x) ** 2 * alpha * beta)
    tau = stored(jnp.where(needed, divide(gamma, half_gap + root), 0))
    cosine = stored(1 / jnp.sqrt(1 + squared(tau * ratio)))[:, None, None]

    def turned(own: Array, other: Array, tau: Array, size: Array) -> Array:
        factors = jnp.where(index(own[:, :, 0], 1) == 0, (size**2)[:, None], ratio[:, None])
        return stored(cosine * (own + (tau[:, None] * factors)[:, :, None] * other))

    large = (squared(tau * ratio) > eps(x)) | (active & (squared(gamma) > eps(x) * alpha * beta))
    return turned(p, q, -tau, sizes[1]), turned(q, p, tau.conj(), sizes[0]), large


def _orthogonalize(rows: Array, sizes: Array) -> tuple[Array, Array]:
    """The rotated rows, and the lanes that did not converge."""
    schedule = _relative_sizes(sizes)

    def sweep(state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        count, seats, active = state

        def play(state: tuple[Any, Array], sizes: Array) -> tuple[tuple[Any, Array], None]:
            p, q, resting = next_seats(state[0], lambda parts: stored(jnp.concatenate(parts)))
            p, q, large = _rotate(p, q, stored(sizes), active)
            return ([p, q, resting], state[1] | large), None

        still = jnp.zeros(schedule.shape[2:], bool)
        (seats, moved), _ = lax.scan(play, (seats, still), schedule)
        return count + 1, seats, some(moved)

    start = jnp.int32(0), seated(rows), jnp.ones(sizes.shape[1:], bool)
    _, seats, active = lax.while_loop(lambda s: (s[0] < _MAX_SWEEPS) & s[2].any(), sweep, start)
    return jnp.concatenate(seats), active


def jacobi_svd(r: Array, vectors: bool) -> tuple[Array, Array, Array, Array]:
    """U, S in no order, and V; and which lanes converged. Without ``vectors``, U is not formed."""
    n, sizes = len(r), stored(abs(diagonal(r)))
    identity, failed = eye(n, n, r), jnp.zeros(r.shape[2:], bool)
    unit = jnp.where(sizes[:, None] == 0, identity, divide(r, sizes[:, None]))
    rows = jnp.stack([unit, identity] if vectors else [unit], axis=1)
    if n > 1:
        rows, failed = _orthogonalize(rows, sizes)
    v = adjoint(rows[:, 0])
    lengths = jnp.sqrt(squared_lengths(v))
    return adjoint(rows[:, 1]) if vectors else r[:0], lengths * sizes, divide(v, lengths), ~failed
