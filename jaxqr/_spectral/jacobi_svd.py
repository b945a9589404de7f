"""The SVD of a small pivoted triangle by one-sided Jacobi rotations (Drmač and Veselić, 2008).

Pairs of rows of R are rotated until all are orthogonal: Uᴴ R = S Vᴴ. Pivoting has put the grading
of the matrix into the lengths of those rows. Each is kept as a size times a vector of length near
1, so nothing that is squared can leave the range, and small singular values keep their digits. A
row of size zero is merely orthogonalised against the others, which completes V.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import adjoint, diagonal, eye, index, transpose
from jaxqr._lanes.scaling import divide, eps, squared
from jaxqr._lanes.sums import largest, total

# Convergence is quadratic, so a handful of sweeps is usual.
_MAX_SWEEPS = 40


def _rotate(p: Array, q: Array, active: Array) -> tuple[Array, Array, Array]:
    """Make each row of ``p`` orthogonal to its row of ``q``; and whether that was a large change.

    A row holds its vector, then its row of Uᴴ, then its size.
    """
    n = p.shape[1] // 2
    x, y = transpose(p[:, :n]), transpose(q[:, :n])
    alpha, beta, gamma = (stored(total(z, core=2)) for z in (squared(x), squared(y), x * y.conj()))
    p_size, q_size = p[:, -1].real, q[:, -1].real
    smaller, larger = jnp.minimum(p_size, q_size), jnp.maximum(p_size, q_size)
    ratio = stored(jnp.where(larger == 0, 1, smaller / larger))
    p_weight, q_weight = (jnp.where(size < larger, ratio**2, 1) for size in (p_size, q_size))

    half_gap = (beta * q_weight - alpha * p_weight) / 2
    root = jnp.sqrt(half_gap**2 + squared(gamma * ratio))
    needed = active & (squared(gamma) > n * eps(p) ** 2 * alpha * beta)
    tau = stored(jnp.where(needed, divide(gamma, half_gap + jnp.copysign(root, half_gap)), 0))
    tangent = tau * ratio
    cosine = stored(1 / jnp.sqrt(1 + squared(tangent)))

    def mixed(own: Array, other: Array, t: Array, weight: Array) -> Array:
        t = jnp.where(index(own, 1) < n, (t * weight)[:, None], (t * ratio)[:, None])
        return jnp.where(index(own, 1) < 2 * n, cosine[:, None] * (own + t * other), own)

    large = (squared(tangent) > eps(p)) | (needed & (squared(gamma) > eps(p) * alpha * beta))
    return mixed(p, q, -tau, q_weight), mixed(q, p, tau.conj(), p_weight), large


def _sweep(rows: Array, active: Array) -> tuple[Array, Array]:
    """A round-robin tournament: half the rows face the other half, then they shift by one seat."""
    half, odd = divmod(len(rows), 2)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, moved = state
        p, q, large = _rotate(rows[:half], rows[half : 2 * half], active)
        if odd:  # the last row sits out
            seats = [rows[-1:], p[:-1], q[1:], p[-1:], q[:1]]
        else:  # the first row keeps its seat
            seats = [p[:1], q[:1], p[1:-1], q[1:], p[1:][-1:]]
        return jnp.concatenate(seats), moved | large

    still = jnp.zeros((half, *active.shape), bool)
    rows, moved = lax.fori_loop(0, len(rows) - 1 + odd, step, (rows, still))
    return rows, largest(moved)


def jacobi_svd(r: Array) -> tuple[Array, Array, Array, Array]:
    """U, S in no order, and V; and which lanes converged."""
    n, sizes = len(r), abs(diagonal(r))
    vectors = jnp.where(sizes[:, None] == 0, eye(n, n, r), divide(r, sizes[:, None]))
    rows = jnp.concatenate([vectors, eye(n, n, r), sizes[:, None].astype(r.dtype)], axis=1)
    active = jnp.full(r.shape[2:], n > 1)
    if n > 1:
        _, rows, active = lax.while_loop(
            lambda s: (s[0] < _MAX_SWEEPS) & s[2].any(),
            lambda s: (s[0] + 1, *_sweep(*s[1:])),
            (jnp.int32(0), rows, active),
        )
    v = adjoint(rows[:, :n])
    lengths = stored(jnp.sqrt(total(squared(v), core=2)))
    return adjoint(rows[:, n:-1]), lengths * rows[:, -1].real, divide(v, lengths), ~active
