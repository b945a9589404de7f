"""What surrounds every QR algorithm: scaling before it, and one form of the result after it."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import diagonal, triu, with_diagonal
from jaxqr._lanes.scaling import all_finite, column_sizes, exponent, phase, scaled

Algorithm = Callable[[Array], tuple[Array, Array]]

# Binary orders of magnitude kept free below overflow, for sums over a column.
_HEADROOM = 24


def safe_exponents(sizes: Array) -> Array:
    """Exponents that raise small columns to 1, and lower large ones only as far as is needed.

    Lowering them to 1 as well would flush their smallest entries to zero.
    """
    e = exponent(sizes)
    return e - jnp.clip(e, 0, jnp.finfo(sizes.dtype).maxexp - _HEADROOM)


def factorize(algorithm: Algorithm, a: Array) -> tuple[Array, Array]:
    """Run ``algorithm`` at a safe scale. Scaling the columns of A scales those of R and keeps Q."""
    sizes = column_sizes(a)
    e = safe_exponents(sizes)
    q, r = algorithm(scaled(a, -e))
    return nan_unless(all_finite(sizes), (q, scaled(r, e)))


def positive_rows(r: Array) -> Array:
    """The triangle of a wide or square R, each row turned so that its diagonal entry is ≥ 0."""
    pivots = diagonal(r)
    return with_diagonal(triu(phase(pivots).conj()[:, None] * r), abs(pivots))


def positive_diagonal(q: Array, r: Array) -> tuple[Array, Array]:
    """The same product Q R in its one standard form."""
    return q * phase(diagonal(r)), positive_rows(r)
