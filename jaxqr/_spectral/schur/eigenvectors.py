"""Eigenvectors of a triangular matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import diagonal, eye, index, steps, take, triu
from jaxqr._lanes.products import vecmat
from jaxqr._lanes.scaling import divide, eps, magnitude, tiny
from jaxqr._target.fusion import stored


def triangular_eigenvectors(t: Array) -> Array:
    """Back substitution for all of them at once, from the last row up.

    A column shrinks whenever its new entry would exceed 1, so nothing can overflow.
    """
    n, values, upper = len(t), diagonal(t), triu(t, 1)
    least_gap = jnp.maximum(eps(t) * magnitude(values), tiny(t) / eps(t))

    def step(x: Array, i: Array) -> tuple[Array, None]:
        numerator, gap = vecmat(take(upper, i), x), values - take(values, i)
        gap = jnp.where(magnitude(gap) < least_gap, least_gap, gap)
        larger = jnp.maximum(magnitude(numerator), magnitude(gap))
        entry = stored(divide(numerator, larger) / divide(gap, magnitude(gap)))
        x = jnp.where(
            (index(x, 0) == i) & (index(x, 1) > i), entry, x * stored(magnitude(gap) / larger)
        )
        return x, None

    return lax.scan(step, eye(n, n, t), steps(n - 1), reverse=True)[0]
