"""What all spectral factorizations share: a safe scale, and one choice of phase for each vector."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import index
from jaxqr._lanes.scaling import (
    all_finite,
    column_sizes,
    eps,
    nonzero,
    phase,
    safe_exponents,
    scaled,
    squared,
)
from jaxqr._lanes.sums import largest, least, total
from jaxqr._target.fusion import stored
from jaxqr._target.thresholds import is_small


def _is_long(vectors: Array) -> bool:
    """Whether one matrix is large enough that a search and a gather compile faster than sums."""
    return vectors.ndim == 2 and not is_small(*vectors.shape)


def _leading_rows(vectors: Array) -> Array:
    """Where each column is largest: the first place, among those equal but for rounding."""
    sizes = squared(lax.stop_gradient(vectors))
    near = sizes >= (1 - 32 * eps(sizes)) * largest(sizes, core=2)
    if _is_long(vectors):
        return lax.argmax(near, 0, jnp.int32)
    return stored(least(jnp.where(near, index(sizes), len(sizes)), core=2))


def _entries(x: Array, rows: Array) -> Array:
    if _is_long(x):
        return jnp.take_along_axis(x, rows[None], 0, mode="promise_in_bounds")[0]
    return total(jnp.where(index(x) == rows, x, 0), core=2)


def standard_phases(vectors: Array) -> tuple[Array, Array]:
    """Each column times the unit factor that makes its largest entry positive, and the factors."""
    rows = _leading_rows(vectors)
    factors = phase(_entries(vectors, rows)).conj()
    return jnp.where(index(vectors) == rows, abs(vectors), vectors * factors), factors


def phase_drift(vectors: Array, tangents: Array) -> Array:
    """The iθ for which ``tangents + iθ·vectors`` keeps the largest entry of each column real."""
    if not jnp.iscomplexobj(vectors):
        return jnp.zeros_like(vectors[0])
    rows = _leading_rows(vectors)
    return -1j * _entries(tangents, rows).imag / nonzero(_entries(vectors, rows).real)


def prepare(a: Array) -> tuple[Array, Array, Array]:
    """A / 2ᵉ at a safe scale, e, and whether A is finite. If not, zero takes its place."""
    sizes = column_sizes(a)
    finite, e = all_finite(sizes), safe_exponents(largest(sizes))
    return jnp.where(finite, scaled(a, -e), 0), e, finite
