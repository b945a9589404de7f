"""What surrounds every QR algorithm: scaling before it, and one form of the result after it."""

from collections.abc import Callable

from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import diagonal, triu, with_diagonal
from jaxqr._lanes.scaling import at_safe_scale, phase, scaled
from jaxqr._target.fusion import stored_unless_tiny

Algorithm = Callable[[Array], tuple[Array, Array]]


def factorize(algorithm: Algorithm, a: Array) -> tuple[Array, Array]:
    """Run ``algorithm`` at a safe scale. Scaling the columns of A scales those of R and keeps Q."""
    a, e, finite = at_safe_scale(a)
    q, r = algorithm(a)
    q, r = nan_unless(finite, (q, scaled(r, e)))
    return q, stored_unless_tiny(r)


def positive_rows(r: Array) -> Array:
    """The triangle of a wide or square R, each row turned so that its diagonal entry is ≥ 0."""
    pivots = diagonal(r)
    return with_diagonal(triu(phase(pivots).conj()[:, None] * r), abs(pivots))


def positive_diagonal(q: Array, r: Array) -> tuple[Array, Array]:
    """The same product Q R in its one standard form."""
    return q * phase(diagonal(r)), positive_rows(r)
