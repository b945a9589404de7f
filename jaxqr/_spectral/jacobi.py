"""Jacobi's method on the columns of a matrix, with all disjoint pairs rotated together."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core.lanes import eye, nan_unless, pad, stored, total, transpose
from jaxqr._core.rotations import Rotation
from jaxqr._core.scaling import eps, nonzero, phase, squared, tiny

# Convergence is quadratic: after pivoted QR it takes about ten sweeps at any size.
_MAX_SWEEPS = 40


def jacobi_rotation(alpha: Array, beta: Array, gamma: Array) -> Rotation:
    """The smaller rotation of two vectors x, y that makes xᴴy = γ zero; α = xᴴx and β = yᴴy."""
    half_gap, size = (beta - alpha) / 2, abs(gamma)
    tangent = phase(half_gap) * size / nonzero(abs(half_gap) + jnp.hypot(half_gap, size))
    cosine = lax.rsqrt(1 + tangent * tangent)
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
            *(stored(z)[:, None] for z in jacobi_rotation(alpha, beta, gamma).only(skewed))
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
