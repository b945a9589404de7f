"""A least-squares problem, and the products with it that all methods and rules share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, transpose
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, magnitude, real_inner, scaled
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest, least


class Problem(NamedTuple):
    """Minimise ‖√W (A x − b)‖² + ridge·‖L x‖², and then ‖L x‖. Or a tangent of such a problem.

    The caller's columns were divided by 2 to the ``exponents``, if any. The diagonal L, whose
    largest entry is 1, measures x in the caller's units. The rows may be split among devices.
    Where ``absent`` is true, the residual is zero whatever x is.
    """

    a: Array
    b: Array
    weights: Array | None = None
    ridge: Array | None = None
    exponents: Array | None = None
    shards: Shards = WHOLE
    absent: Array | None = None

    @property
    def is_wide(self) -> bool:
        return len(self.a) * self.shards.devices < self.a.shape[1]

    @property
    def full_rank(self) -> int:
        return len(self.a) if self.is_wide else self.a.shape[1]

    def extreme_weights(self) -> tuple[Array, Array]:
        """The largest, and the least that is not zero."""
        assert self.weights is not None
        w = lax.stop_gradient(self.weights)
        heaviest = self.shards.max(largest(w))
        return heaviest, self.shards.min(least(jnp.where(w == 0, heaviest, w)))

    def counted(self) -> "Problem":
        """With zeros in the rows of weight zero, which may hold anything."""
        if self.weights is None:
            return self
        counts = self.weights[:, None] != 0
        return self._replace(a=jnp.where(counts, self.a, 0), b=jnp.where(counts, self.b, 0))

    def _missing(self, sizes: Array) -> Array:
        assert self.weights is not None
        return (self.weights[:, None] == 0) & ~(sizes < 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 2))

    def present(self) -> "Problem":
        """With zeros for what is not data in a row of weight zero: NaN, infinite or near it.

        Any other row of weight zero stays, since the derivative in its weight reads it.
        """
        if self.weights is None:
            return self
        a, b = lax.stop_gradient((self.a, self.b))
        rows = self._missing(column_sizes(transpose(a))[:, None])
        absent = rows | self._missing(magnitude(b))
        return self._replace(
            a=jnp.where(rows, 0, self.a), b=jnp.where(absent, 0, self.b), absent=absent
        )

    def without(self, absent: Array | None) -> "Problem":
        """A tangent with zeros where B is ``absent``, and in the rows of A where all of it is."""
        if absent is None or absent.size == 0:
            return self
        a = jnp.where(~largest(~transpose(absent), core=2)[:, None], 0, self.a)
        return self._replace(a=a, b=jnp.where(absent, 0, self.b), absent=absent)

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

    def sum_over_devices(self, x: Array) -> Array:
        return self.shards.sum(x)

    def correlate(self, r: Array) -> Array:
        """Aᴴ W r."""
        return self.sum_over_devices(inner(self.a, self.weigh(r)))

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
        return r if self.absent is None else jnp.where(self.absent, 0, r)

    def misfit(self, r: Array) -> Array:
        """rᴴ W r for each column."""
        return self.sum_over_devices(real_inner(r, self.weigh(r)))


@jax.custom_jvp
def _in_whole_rows(b: Array, weights: Array) -> Array:
    return b


@_in_whole_rows.defjvp
def _in_whole_rows_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    b, weights = primals
    missing = ((weights == 0) & ~jnp.isfinite(b).all(1))[:, None]
    return jnp.where(missing, jnp.inf, b), tangents[0]


def in_whole_rows(b: Array, weights: Array | None) -> Array:
    """B. To a derivative, a row of weight zero is missing in every column if it is in one."""
    return b if weights is None or b.shape[1] < 2 else _in_whole_rows(b, weights)
