"""Triangular systems: substitution and the inverse."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import stored
from jaxqr._lanes.indexing import diagonal, eye, steps, take, transpose, tril, triu
from jaxqr._lanes.thresholds import written_out


def solve_triangular(t: Array, b: Array, *, lower: bool = False) -> Array:
    """T⁻¹ B. Only the named triangle of T is read."""
    n = len(t)
    if not written_out(n, t.shape[2:]):
        t, b = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (t, b))
        x = lax.linalg.triangular_solve(t, b, left_side=True, lower=lower)
        return jnp.moveaxis(x, (-2, -1), (0, 1))

    pivots = diagonal(t)
    multipliers = transpose((tril(t, -1) if lower else triu(t, 1)) / pivots)

    def eliminate(b: Array, j: Array) -> tuple[Array, None]:
        return b - stored(take(multipliers, j))[:, None] * stored(take(b, j)), None

    b, _ = lax.scan(eliminate, b, steps(n), reverse=not lower)
    return b / pivots[:, None]


def invert_triangular(t: Array, *, lower: bool = False) -> Array:
    return solve_triangular(t, eye(len(t), len(t), t), lower=lower)
