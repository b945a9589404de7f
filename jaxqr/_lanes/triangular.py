"""Triangular systems: substitution and the inverse."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.fusion import stored, stored_unless_tiny
from jaxqr._lanes.indexing import (
    diagonal,
    eye,
    pad,
    put,
    steps,
    take,
    transpose,
    tril,
    triu,
    window,
)
from jaxqr._lanes.products import dot
from jaxqr._lanes.sums import combined

# Whether the kernel being traced is mapped over a batch whose solves jaxlib may deadlock on.
library_may_deadlock = jax.make_user_context(False)


def _by_elimination(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """A loop, each step of which takes one unknown out of all the remaining equations."""
    pivots = 1 if unit else diagonal(t)
    multipliers = transpose((tril(t, -1) if lower else triu(t, 1)) / pivots)

    def eliminate(b: Array, j: Array) -> tuple[Array, None]:
        return b - stored(take(multipliers, j))[:, None] * stored(take(b, j)), None

    b, _ = lax.scan(eliminate, b, steps(len(t)), reverse=not lower)
    return b if unit else b / diagonal(t)[:, None]


def _by_library(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """Transposed, the operands are in the order that BLAS wants."""
    if library_may_deadlock.value and len(t):
        return _by_elimination(t, b, lower, unit)
    t, b = (jnp.moveaxis(x, (0, 1), (-1, -2)) for x in (t, b))
    x = lax.linalg.triangular_solve(t, b, lower=not lower, unit_diagonal=unit)
    return jnp.moveaxis(x, (-1, -2), (0, 1))


def _unthreaded_entries(b: Array) -> int:
    return thresholds.UNTHREADED_NUMBERS // (2 if jnp.iscomplexobj(b) else 1)


def _in_small_calls(t: Array, b: Array, lower: bool, unit: bool) -> Array:
    """On the CPU, solves for a few columns each, too small for BLAS or jaxlib to use threads."""
    n, k = b.shape
    calls = -(-k // max(_unthreaded_entries(b) // n, 1))

    def solve(b: Array) -> Array:
        return _by_library(t, b, lower, unit)

    def in_groups(b: Array) -> Array:
        groups = pad(b.T, 0, -k % calls).reshape(calls, -1, n)
        if n * groups.size * (3 if jnp.iscomplexobj(b) else 1) < thresholds.UNTHREADED_BATCH:
            x = _by_library(jnp.broadcast_to(t[..., None], (n, n, calls)), groups.T, lower, unit).T
        else:
            x = lax.map(lambda group: solve(group.T).T, groups)
        return x.reshape(-1, n)[:k].T

    return solve(b) if calls <= 1 else lax.platform_dependent(b, cpu=in_groups, default=solve)


def library_solve(t: Array, b: Array, *, lower: bool = False, unit: bool = False) -> Array:
    """`solve_triangular` with little to compile, though slow on small matrices.

    A large T goes by blocks of rows, so that most of the work is products.
    """
    n, size = len(t), thresholds.PANEL
    if t.ndim > 2 or b.size <= _unthreaded_entries(b):
        return _by_library(t, b, lower, unit)
    if n <= thresholds.LARGE_SIDE:
        return _in_small_calls(t, b, lower, unit)

    def step(x: Array, count: Array) -> tuple[Array, None]:
        """So many rows of X are done; the others still hold B. The last block has both kinds."""
        start = jnp.minimum(count, n - size) if lower else jnp.maximum(n - size - count, 0)
        done, rows = (steps(n) if lower else steps(n)[::-1]) < count, window(t, start, size)
        new = ~window(done, start, size)[:, None]
        sides = window(x, start, size) - dot(jnp.where(new & done, rows, 0), x)
        corner = jnp.where(new & new.T, window(rows, start, size, 1), eye(size, size, t))
        return put(x, _in_small_calls(corner, sides, lower, unit), start), None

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
    if not lanes or not thresholds.written_out(n, lanes):
        return library_solve(t, b, lower=lower, unit=unit)
    return _by_elimination(t, b, lower, unit)


def invert_triangular(t: Array, *, lower: bool = False) -> Array:
    return solve_triangular(t, eye(len(t), len(t), t), lower=lower)


def beside_identity(b: Array) -> Array:
    """[B I]: solving for it gives the solution and the inverse."""
    return jnp.concatenate([b, eye(len(b), len(b), b)], axis=1)
