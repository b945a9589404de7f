"""What makes a spectral factorization unique: the order and phase of its vectors."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import index
from jaxqr._lanes.scaling import eps, nonzero, phase, squared
from jaxqr._lanes.sums import largest, least, total


def leading_entries(vectors: Array) -> Array:
    """A mask of the largest entry in each column: the first, among those equal but for rounding."""
    sizes = squared(lax.stop_gradient(vectors))
    near = sizes >= (1 - 32 * eps(sizes)) * largest(sizes, core=2)
    return index(sizes) == stored(least(jnp.where(near, index(sizes), len(sizes)), core=2))


def _leading(mask: Array, x: Array) -> Array:
    return total(jnp.where(mask, x, 0), core=2)


def standard_phases(vectors: Array) -> tuple[Array, Array]:
    """Each column times the unit factor that makes its largest entry positive, and the factors."""
    mask = leading_entries(vectors)
    factors = phase(_leading(mask, vectors)).conj()
    return jnp.where(mask, abs(vectors), vectors * factors), factors


def phase_drift(vectors: Array, tangents: Array) -> Array:
    """The iθ for which ``tangents + iθ·vectors`` keeps the largest entry of each column real."""
    if not jnp.iscomplexobj(vectors):
        return jnp.zeros_like(vectors[0])
    mask = leading_entries(vectors)
    return -1j * _leading(mask, tangents).imag / nonzero(_leading(mask, vectors).real)
