"""Triangular systems: substitution and the inverse."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import diagonal, eye, put, steps, take, transpose, tril, triu, window
from jaxqr._lanes.products import dot
from jaxqr._lanes.sums import combined
from jaxqr._target import blas, policy, thresholds
from jaxqr._target.fusion import stored, stored_unless_tiny


def _by_elimination(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """A loop, each step of which takes one unknown out of all the remaining equations."""
    pivots = 1 if unit else diagonal(t)
    multipliers = transpose((tril(t, -1) if lower else triu(t, 1)) / pivots)

    def eliminate(b: Array, j: Array) -> tuple[Array, None]:
        return b - stored(take(multipliers, j))[:, None] * stored(take(b, j)), None

    b, _ = lax.scan(eliminate, b, steps(len(t)), reverse=not lower)
    return b if unit else b / diagonal(t)[:, None]


def library_solve(t: Array, b: Array, *, lower: bool = False, unit: bool = False) -> Array:
    """`solve_triangular` with little to compile, though slow on small matrices.

    A large T goes by blocks of rows, so that most of the work is products.
    """
    n, size = len(t), thresholds.PANEL
    solve = _by_elimination if blas.may_deadlock() and n else blas.solve
    if blas.fits_one_call(b) or n <= thresholds.LARGE_SIDE:
        return solve(t, b, lower, unit)

    def step(x: Array, count: Array) -> tuple[Array, None]:
        """So many rows of X are done; the others still hold B. The last block has both kinds."""
        start = jnp.minimum(count, n - size) if lower else jnp.maximum(n - size - count, 0)
        done, rows = (steps(n) if lower else steps(n)[::-1]) < count, window(t, start, size)
        new = ~window(done, start, size)[:, None]
        sides = window(x, start, size) - dot(jnp.where(new & done, rows, 0), x)
        corner = jnp.where(new & new.T, window(rows, start, size, 1), eye(size, size, t))
        return put(x, solve(corner, sides, lower, unit), start), None

    return lax.scan(step, b, steps(-(-n // size)) * size)[0]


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
    if not lanes or not thresholds.is_short_sum(n, lanes):
        return library_solve(t, b, lower=lower, unit=unit)
    return _by_elimination(t, b, lower, unit)


def solve_without_call(t: Array, b: Array, *, lower: bool = False, unit: bool = False) -> Array:
    """`solve_triangular`, with a loop in place of the library call for one small matrix.

    That is more to compile, but a caller's loop around it can then run as a single function.
    """
    if t.ndim == 2 and policy.avoids_library_solve(*b.shape):
        return _by_elimination(t, b, lower, unit)
    return solve_triangular(t, b, lower=lower, unit=unit)


def invert_triangular(t: Array, *, lower: bool = False) -> Array:
    return solve_triangular(t, eye(len(t), len(t), t), lower=lower)


def beside_identity(b: Array) -> Array:
    """[B I]: solving for it gives the solution and the inverse."""
    return jnp.concatenate([b, eye(len(b), len(b), b)], axis=1)
