"""What the spectral derivatives do about eigenvalues or singular values that are close together.

Where the gap between two of them is within their `uncertainty`, a rule drops the one term that
divides by it. Whatever does not depend on the choice of basis between them keeps its true first
derivative.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.rounding import reciprocal, uncertainty
from jaxqr._lanes.scaling import eps, magnitude
from jaxqr._lanes.sums import total


def over_gaps(values: Array, noise: Array) -> Array:
    """Fᵢⱼ = 1 / (λⱼ − λᵢ)."""
    return reciprocal(values - values[:, None], noise + noise[:, None])


def value_noise(a: Array, u: Array, v: Array, values: Array, image: Array | None = None) -> Array:
    """How far rounding may have moved each of the values λ = uᴴ A v.

    A v should be λ u. In a generalized problem it should be λ B v, and ``image`` is then B v.

    It is their `uncertainty`, plus the error that they inherit if A was built from a rounded
    orthogonal basis. That part is relative to each value, and grows slowly as its vector spreads
    over more entries.
    """
    spread = jnp.sqrt(total(magnitude(lax.stop_gradient(v)), core=2))
    image = (u if image is None else image) * values
    return uncertainty(a, u, v, image) + 3 * eps(a) * jnp.maximum(spread - 1, 0) * abs(values)
