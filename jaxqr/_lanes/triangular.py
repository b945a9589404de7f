"""Triangular systems: substitution and the inverse."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.fusion import stored, stored_unless_tiny
from jaxqr._lanes.indexing import diagonal, eye, steps, take, transpose, tril, triu
from jaxqr._lanes.sums import combined


def library_solve(t: Array, b: Array, *, lower: bool = False, unit: bool = False) -> Array:
    """`solve_triangular` as one call. It is slow on small matrices, but there is little to compile.

    Transposed, the operands are in the order that BLAS wants.
    """
    t, b = (jnp.moveaxis(x, (0, 1), (-1, -2)) for x in (t, b))
    x = lax.linalg.triangular_solve(t, b, lower=not lower, unit_diagonal=unit)
    return jnp.moveaxis(x, (-1, -2), (0, 1))


def solve_triangular(t: Array, b: Array, *, lower: bool = False, unit: bool = False) -> Array:
    """T⁻¹ B. Only the named triangle of T is read; ``unit`` says that its diagonal is all ones."""
    n, lanes = len(t), t.shape[2:]
    if n <= (thresholds.WRITTEN_OUT_ALONE if lanes else thresholds.UNROLLED_STEPS):
        x: dict[int, Array] = {}
        for i in range(n) if lower else reversed(range(n)):
            rest = combined([b[i], *(-t[i, j] * row for j, row in x.items())])
            x[i] = rest if unit else rest / t[i, i]
            if lanes:
                x[i] = stored(x[i])
        return stored_unless_tiny(jnp.stack([x[i] for i in range(n)]))
    if not lanes or not thresholds.written_out(n, lanes):
        return library_solve(t, b, lower=lower, unit=unit)

    pivots = 1 if unit else diagonal(t)
    multipliers = transpose((tril(t, -1) if lower else triu(t, 1)) / pivots)

    def eliminate(b: Array, j: Array) -> tuple[Array, None]:
        return b - stored(take(multipliers, j))[:, None] * stored(take(b, j)), None

    b, _ = lax.scan(eliminate, b, steps(n), reverse=not lower)
    return b if unit else b / diagonal(t)[:, None]


def invert_triangular(t: Array, *, lower: bool = False) -> Array:
    return solve_triangular(t, eye(len(t), len(t), t), lower=lower)


def beside_identity(b: Array) -> Array:
    """[B I]: solving for it gives the solution and the inverse."""
    return jnp.concatenate([b, eye(len(b), len(b), b)], axis=1)
