"""The Cholesky factor of a Gram matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, index, pad, put, steps, take, window
from jaxqr._lanes.products import inner, vecmat
from jaxqr._lanes.scaling import divide
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored


def _by_rows(gram: Array) -> Array:
    def step(r: Array, j: Array) -> tuple[Array, None]:
        row = stored(take(gram, j) - vecmat(stored(take(r, j, 1).conj()), r))
        pivot = jnp.sqrt(take(row, j).real)
        row = jnp.where(index(row) > j, divide(row, pivot), jnp.where(index(row) == j, pivot, 0))
        return put(r, row[None], j), None

    return lax.scan(step, jnp.zeros_like(gram), steps(len(gram)))[0]


def cholesky(gram: Array) -> Array:
    """The upper triangle R with RᴴR = ``gram``; NaN unless that is positive definite."""
    n, width = len(gram), thresholds.LARGE_SIDE
    if n <= width:
        return _by_rows(gram)
    gram = pad(pad(gram, 0, -n % width), 0, -n % width, 1)
    gram = jnp.where((index(gram, 0) == index(gram, 1)) & (index(gram, 0) >= n), 1, gram)

    def step(r: Array, j: Array) -> tuple[Array, None]:
        rows = window(gram, j, width) - inner(window(r, j, width, 1), r)
        corner = _by_rows(window(rows, j, width, 1))
        rows = put(solve_triangular(adjoint(corner), rows, lower=True), corner, j, 1)
        return put(r, jnp.where(index(rows, 1) >= j, rows, 0), j), None

    return lax.scan(step, jnp.zeros_like(gram), steps(len(gram) // width) * width)[0][:n, :n]
