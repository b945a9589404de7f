"""What derivative rules use to tell a small number from rounding error, and to expand about it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import (
    eps,
    magnitude,
    scaled,
    squared,
    unit_exponent,
)
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import total
from jaxqr._target.fusion import after

# Each entry of the input is taken to be off by up to this many eps, from whatever computed it.
_INPUT_ERROR = 3


def uncertainty(a: Array, left: Array, right: Array, image: Array) -> Array:
    """For each column, how far rounding may have moved the number λ = uᴴ A v.

    ``left`` holds u, ``right`` v, and ``image`` what the factorization claims A v to be. The first
    term is the error that the algorithm really made. The second is for errors in A, each relative
    to its own entry, so that the small values of a graded matrix count as resolved. Along a row
    they add up like a random walk.
    """
    e = unit_exponent(a)
    return scaled(uncertainty_near_one(scaled(a, -e), left, right, scaled(image, -e)), e)


def uncertainty_near_one(
    a: Array, left: Array, right: Array, image: Array, shards: Shards = WHOLE
) -> Array:
    """`uncertainty` for an A that is already scaled. Its rows may be spread over devices."""
    a, left, right, image = lax.stop_gradient((a, left, right, image))
    made = total(left.conj() * (matmul(a, right) - image), core=2)
    squares = matmul(after(made, squared(a)), after(made, squared(right)))
    given = total(magnitude(left) * jnp.sqrt(squares), core=2)
    return 2 * magnitude(shards.sum(made)) + _INPUT_ERROR * eps(a) * shards.sum(given)


def reciprocal(x: Array, noise: Array | float) -> Array:
    """1 / x, and zero where x is no larger than ``noise``."""
    lost = magnitude(x) <= noise
    return jnp.where(lost, 0, 1 / jnp.where(lost, 1, x))


def change(x: Array) -> Array:
    """Exactly zero, with the derivatives of ``x``: the variable of a Taylor expansion."""
    return x - lax.stop_gradient(x)
