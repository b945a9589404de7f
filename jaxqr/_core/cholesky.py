"""The Cholesky factor of a Gram matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core.control import stored
from jaxqr._core.lanes import index, put, steps, take
from jaxqr._core.products import vecmat
from jaxqr._core.scaling import divide


def cholesky(gram: Array) -> Array:
    """The upper triangle R with RᴴR = ``gram``, row by row; NaN unless it is positive definite."""

    def step(r: Array, j: Array) -> tuple[Array, None]:
        row = stored(take(gram, j) - vecmat(stored(take(r, j, 1).conj()), r))
        pivot = jnp.sqrt(take(row, j).real)
        row = jnp.where(index(row) > j, divide(row, pivot), jnp.where(index(row) == j, pivot, 0))
        return put(r, row[None], j), None

    return lax.scan(step, jnp.zeros_like(gram), steps(len(gram)))[0]
