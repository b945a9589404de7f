"""A least-squares problem, and the products with it that all methods and rules share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, transpose
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, magnitude, real_inner, scaled
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest, least, some
from jaxqr._target.floats import limit


class Problem(NamedTuple):
    """Minimise ‖√W (A x − b)‖² + ridge·‖L x‖², and among all such x, ‖L x‖.

    The same record holds a tangent or a cotangent of a problem.

    Attributes:
        mask: Weights that are known to be 0 or 1. They have no derivative and cannot be stiff, so
            the `boundary` only has to clear their rows. A problem has a mask or weights, not both.
        exponents: If the caller's columns were divided by powers of two, those exponents. They
            define the diagonal L, which measures x in the caller's units, and is otherwise I.
        shards: How the rows are split among devices.
        missing: The entries of b whose residual counts as zero, whatever x is.
    """

    a: Array
    b: Array
    weights: Array | None = None
    ridge: Array | None = None
    mask: Array | None = None
    exponents: Array | None = None
    shards: Shards = WHOLE
    missing: Array | None = None

    @classmethod
    def of(
        cls, a: Array, b: Array, weights: Array | None, ridge: Array | None, shards: Shards = WHOLE
    ) -> "Problem":
        """From a caller's arguments, among which boolean weights are a mask."""
        if weights is not None and weights.dtype == bool:
            return cls(a, b, None, ridge, weights.astype(a.real.dtype), shards=shards)
        if weights is not None and b.shape[1] > 1:
            b = _missing_in_whole_rows(b, weights)
        return cls(a, b, weights, ridge, shards=shards)

    @property
    def is_wide(self) -> bool:
        return len(self.a) * self.shards.devices < self.a.shape[1]

    @property
    def full_rank(self) -> int:
        return len(self.a) if self.is_wide else self.a.shape[1]

    def extreme_weights(self) -> tuple[Array, Array]:
        """The largest weight, and the least that is not zero."""
        assert self.weights is not None
        w = lax.stop_gradient(self.weights)
        heaviest = self.shards.max(largest(w))
        return heaviest, self.shards.min(least(jnp.where(w == 0, heaviest, w)))

    def without_unused_rows(self) -> "Problem":
        """The problem with zeros in the rows of weight zero, which may have held anything."""
        weights = self.weights if self.mask is None else self.mask
        if weights is None:
            return self
        a, b = (jnp.where(weights[:, None] != 0, x, 0) for x in (self.a, self.b))
        return self._replace(a=a, b=b, mask=None)

    def without_missing_data(self) -> "Problem":
        """The problem as a derivative must see it, with zeros in place of what is `missing`.

        The derivative in a weight of zero reads that row, so the row stays if it holds data. It
        does not if it is masked, or holds NaN or numbers whose squares overflow.
        """
        if self.mask is not None:
            return self.without_unused_rows()._replace(missing=self.mask[:, None] == 0)
        if self.weights is None:
            return self
        a, b = lax.stop_gradient((self.a, self.b))
        unused, most = self.weights[:, None] == 0, limit(a.dtype, lambda f: f.root_of_overflow)
        rows = unused & ~(column_sizes(transpose(a))[:, None] < most)
        missing = rows | (unused & ~(magnitude(b) < most))
        a, b = jnp.where(rows, 0, self.a), jnp.where(missing, 0, self.b)
        return self._replace(a=a, b=b, missing=missing)

    def zero_where(self, missing: Array | None) -> "Problem":
        """A tangent with zeros in the ``missing`` entries of b, and in A where a whole row is."""
        if missing is None or missing.size == 0:
            return self
        a = jnp.where(~some(~transpose(missing), core=2)[:, None], 0, self.a)
        return self._replace(a=a, b=jnp.where(missing, 0, self.b), missing=missing)

    def weigh(self, r: Array) -> Array:
        """W r."""
        return r if self.weights is None else self.weights[:, None] * r

    def whiten(self, r: Array) -> Array:
        """√W r."""
        return r if self.weights is None else jnp.sqrt(self.weights)[:, None] * r

    def measure(self, x: Array) -> Array:
        """L x."""
        e = self.exponents
        return x if e is None else scaled(x, (least(e) - e)[:, None])

    def metric(self, x: Array) -> Array:
        """L² x."""
        return self.measure(self.measure(x))

    def penalty(self, x: Array) -> Array:
        """ridge·L² x."""
        return jnp.zeros_like(x) if self.ridge is None else self.ridge * self.metric(x)

    def correlate(self, r: Array) -> Array:
        """Aᴴ W r."""
        return self.shards.sum(inner(self.a, self.weigh(r)))

    def normal(self, x: Array) -> Array:
        """G x, where G = Aᴴ W A + ridge·L² is the matrix of the normal equations."""
        return self.correlate(matmul(self.a, x)) + self.penalty(x)

    def gram(self, z: Array | None = None) -> Array:
        """G, or Zᴴ G Z by way of A Z."""
        if z is None:
            n = self.a.shape[1]
            return self.correlate(self.a) + self.penalty(eye(n, n, self.a))
        az = matmul(self.a, z)
        return self._replace(a=az).correlate(az) + inner(z, self.penalty(z))

    def residual(self, x: Array) -> Array:
        r = self.b - matmul(self.a, x)
        return r if self.missing is None else jnp.where(self.missing, 0, r)

    def misfit(self, r: Array) -> Array:
        """rᴴ W r for each column."""
        return self.shards.sum(real_inner(r, self.weigh(r)))


@jax.custom_jvp
def _missing_in_whole_rows(b: Array, weights: Array) -> Array:
    """Return b. Under differentiation, a row of weight zero with any NaN is missing throughout."""
    return b


@_missing_in_whole_rows.defjvp
def _missing_in_whole_rows_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    b, weights = primals
    missing = ((weights == 0) & ~jnp.isfinite(b).all(1))[:, None]
    return jnp.where(missing, jnp.inf, b), tangents[0]
