"""A least-squares problem, the plain matrix that stands for it, and the units it is solved in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, between_zeros, eye, pad, transpose
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import (
    all_finite,
    column_sizes,
    eps,
    exponent,
    ldexp,
    magnitude,
    real_inner,
    row_sizes,
    scaled,
    tiny,
)
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import largest, least, some, total
from jaxqr._target.floats import limit
from jaxqr._target.fusion import never, stored
from jaxqr._target.primitives import precision_of


class Problem(NamedTuple):
    """Minimise ‖√W (A x − b)‖² + ridge·‖L x‖², and among all such x, ‖L x‖.

    The same record holds a tangent or a cotangent of a problem.

    Attributes:
        weights: They may be double beside a single A, until `Units` bring them into its range.
        mask: Weights that are known to be 0 or 1. They have no derivative, so a fit only has to
            clear their rows. A problem has a mask or weights, not both.
        exponents: If the caller's columns were divided by powers of two, those exponents. They
            define the diagonal L, which measures x in the caller's units, and is otherwise I.
        shards: How the rows are split among devices.
        missing: The entries of b whose residual counts as zero, whatever x is.
        roots: The square roots of the weights, if they have been worked out already.
        extremes: The result of `extreme_weights`, if that has been worked out already.
        counted: 0 in the rows that stand for a penalty, which the `misfit` leaves out; else 1.
    """

    a: Array
    b: Array
    weights: Array | None = None
    ridge: Array | None = None
    mask: Array | None = None
    exponents: Array | None = None
    shards: Shards = WHOLE
    missing: Array | None = None
    roots: Array | None = None
    extremes: tuple[Array, Array] | None = None
    counted: Array | None = None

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

    @classmethod
    def penalised(
        cls, a: Array, b: Array, weights: Array | None, ridge: Array | None, penalty: Array
    ) -> "Problem":
        """With the rows of a penalty on top of A, and the ridge for their weight.

        A weight has a derivative at zero, and may be so large that its rows act as constraints.
        """
        ones, rows = jnp.ones(len(a), a.real.dtype), len(penalty)
        weights = ones if weights is None else weights * ones
        top = jnp.full(rows, 1 if ridge is None else ridge, weights.dtype)
        a, weights = jnp.concatenate([penalty, a]), jnp.concatenate([top, weights])
        b = between_zeros(b, rows, 0)
        return cls.of(a, b, weights, None)._replace(counted=pad(ones, rows, 0))

    @property
    def is_wide(self) -> bool:
        return len(self.a) * self.shards.devices < self.a.shape[1]

    @property
    def full_rank(self) -> int:
        return len(self.a) if self.is_wide else self.a.shape[1]

    @property
    def ridge_rows(self) -> int:
        """The number of rows at the top of M that stand for the ridge."""
        return 0 if self.ridge is None else self.full_rank

    @property
    def has_slack(self) -> Array | bool:
        """Whether A is wide and its ridge positive.

        Each `stacked` row then has an unknown of its own, its slack, so that the rank is full.
        """
        return self.is_wide and self.ridge is not None and self.ridge > 0

    def with_ridge_on_top(self) -> tuple[Array, Array]:
        """[√ridge·L; √W A] and its right-hand side. On top, a large ridge cannot cancel b."""
        a, b, n = self.whiten(self.a), self.whiten(self.b), self.a.shape[1]
        if self.ridge is None:
            return a, b
        top = jnp.sqrt(self.ridge / self.shards.devices) * self.measure(eye(n, n, a))
        return jnp.concatenate([top, a]), pad(b, n, 0)

    def stacked(self) -> tuple[Array, Array]:
        """The matrix and the right-hand side of an equal problem with no weights and no ridge.

        A tall A gets its ridge on top. A wide one becomes [√ridge·I √W A], and the last n entries
        of that matrix's shortest solution are x.
        """
        if not self.is_wide or self.ridge is None:
            return self.with_ridge_on_top()
        slack = jnp.sqrt(self.ridge) * eye(len(self.a), len(self.a), self.a)
        return jnp.concatenate([slack, self.whiten(self.a)], axis=1), self.whiten(self.b)

    def tall(self) -> Array:
        """M: the `stacked` matrix, or its adjoint if that is wide."""
        return adjoint(self.stacked()[0]) if self.is_wide else self.stacked()[0]

    def extreme_weights(self) -> tuple[Array, Array]:
        """The largest weight, and the least that is not zero."""
        if self.extremes is not None:
            return self.extremes
        assert self.weights is not None
        w = lax.stop_gradient(self.weights)
        heaviest = stored(self.shards.max(largest(w)))
        lightest = self.shards.min(least(jnp.where(w == 0, jnp.inf, w)))
        return heaviest, stored(jnp.minimum(lightest, heaviest))

    @property
    def harmless_ratio(self) -> float:
        """The ratio ρ of two weights that no method minds. At worst it magnifies an error by ρ."""
        return eps(self.a) ** -0.4

    def has_mild_weights(self) -> Array:
        heaviest, lightest = self.extreme_weights()
        return heaviest <= self.harmless_ratio * lightest

    def excess_of_penalty(self) -> Array:
        """The exponent by which a penalty exceeds the data in every column that has both.

        It is negative if the data exceed the penalty, and zero if neither holds.
        """
        assert self.counted is not None
        own, data = (column_sizes(jnp.where(self.counted[:, None] == i, self.a, 0)) for i in (0, 1))
        ratios, shared = exponent(own) - exponent(data), (own > 0) & (data > 0)
        most = limit(own.dtype, lambda f: f.maxexp // 3)
        above, below = (least(jnp.where(shared, y, most)) for y in (ratios, -ratios))
        return jnp.clip(above, 0, most) - jnp.clip(below, 0, most)

    def with_zero_rows(self, count: int) -> "Problem":
        """The same fit, with so many more rows at the bottom."""
        rows = jax.tree.map(lambda x: between_zeros(x, 0, count), self._replace(ridge=None))
        return rows._replace(ridge=self.ridge)

    def with_as_many_sides(self, d: Array) -> tuple["Problem", Array]:
        """The problem and d, where one column of b or of d has been repeated to match the other."""
        (k,) = jnp.broadcast_shapes(self.b.shape[1:], d.shape[1:])
        b, d = (jnp.broadcast_to(y, (len(y), k)) for y in (self.b, d))
        return self._replace(b=b), d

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
        rows = unused & ~(row_sizes(a)[:, None] < most)
        missing = stored(rows | (unused & ~(magnitude(b) < most)))
        a, b = jnp.where(rows, 0, self.a), jnp.where(missing, 0, self.b)
        return self._replace(a=a, b=b, missing=missing)

    def zero_where(self, missing: Array | None) -> "Problem":
        """Clear the entries of a tangent or cotangent that belong to data which is ``missing``.

        A row of A is cleared if that row is missing in every column of b.
        """
        if missing is None or missing.size == 0:
            return self
        a = jnp.where(~some(~transpose(missing), core=2)[:, None], 0, self.a)
        return self._replace(a=a, b=jnp.where(missing, 0, self.b), missing=missing)

    def weigh(self, r: Array) -> Array:
        """W r."""
        return r if self.weights is None else (self.weights[:, None] * r).astype(r.dtype)

    def whiten(self, r: Array) -> Array:
        """√W r."""
        if self.weights is None:
            return r
        roots = jnp.sqrt(self.weights) if self.roots is None else self.roots
        return (roots[:, None] * r).astype(r.dtype)

    def measure(self, x: Array) -> Array:
        """L x."""
        e = self.exponents
        return x if e is None else scaled(x, (least(e) - e)[:, None])

    def metric(self, x: Array) -> Array:
        """L² x."""
        return self.measure(self.measure(x))

    def correlate(self, r: Array) -> Array:
        """Aᴴ W r."""
        return self.shards.sum(inner(self.a, self.weigh(r)))

    def residual(self, x: Array) -> Array:
        r = self.b - matmul(self.a, x)
        return r if self.missing is None else jnp.where(self.missing, 0, r)

    def misfit(self, r: Array) -> Array:
        """rᴴ W r for each column."""
        r = r if self.counted is None else jnp.where(self.counted[:, None] == 0, 0, r)
        return self.shards.sum(real_inner(r, self.weigh(r)))


@jax.custom_jvp
def _missing_in_whole_rows(b: Array, weights: Array) -> Array:
    """Return b. Under differentiation, a row of weight zero with any NaN is missing throughout."""
    return jnp.where(never(weights)[:, None], 0, b)  # `jax.vmap` must map it as it maps the JVP


@_missing_in_whole_rows.defjvp
def _missing_in_whole_rows_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    b, weights = primals
    with precision_of(primals):
        missing = ((weights == 0) & ~jnp.isfinite(b).all(1))[:, None]
        return jnp.where(missing, jnp.inf, b), tangents[0]


def _root_weight(p: Problem, centred: bool) -> Array:
    """The exponent by which to divide the square roots of the weights.

    It brings the largest to 1, unless the least would then underflow. If they are to be
    ``centred``, it puts those two on either side of 1.
    """
    heaviest, lightest = p.extreme_weights()
    top, bottom = exponent(heaviest) // 2, exponent(lightest) // 2
    half = limit(p.a.dtype, lambda f: -f.minexp // 2)
    if heaviest.dtype != p.a.real.dtype:  # they may be farther apart than any scale has room for
        bottom = jnp.maximum(bottom, top - (2 * half - 2 if centred else half))
    middle = (top + bottom + 1) // 2
    return stored(middle if centred else jnp.minimum(top, jnp.maximum(bottom + half - 8, middle)))


def _survives_narrowing(p: Problem, roots: Array) -> Array:
    """Whether the rows whose scaled weights underflow in the dtype of A are negligible."""
    sizes = roots * row_sizes(p.a)
    lost, top = (
        p.shards.max(largest(y)) for y in (jnp.where(roots**2 < tiny(p.a), sizes, 0), sizes)
    )
    return lost <= eps(p.a) ** 2 * top


class Units(NamedTuple):
    """The exponents of two by which a problem is divided, to bring its numbers near 1.

    Attributes:
        a: One for each column of A, or None if A is left as it is. They are all equal if A is
            wide, since its solution is then defined by a norm that mixes the columns.
        b: One for each column of b.
        root_weight: One for the square roots of all the weights, or None if there are none.
    """

    a: Array | None
    b: Array
    root_weight: Array | None

    @classmethod
    def of(
        cls, p: Problem, scale_a: bool = True, centred: bool = False
    ) -> tuple["Units", Array, Array]:
        """The units of a problem, whether it can be solved, and which columns of b are finite.

        It cannot if a weight or the ridge is negative or not finite, or if a scaled A is not
        finite. Columns are measured with the weights applied, unless those are to be ``centred``.
        """
        p = lax.stop_gradient(p).without_unused_rows()
        valid, root_weight, a = jnp.ones(p.a.shape[2:], bool), None, p.a
        if p.weights is not None:
            heaviest, lightest = p.extreme_weights()
            valid = jnp.isfinite(heaviest) & (lightest >= 0)
            root_weight = _root_weight(p, centred)
            roots = scaled(jnp.sqrt(p.weights), -root_weight)
            a = a if centred else p._replace(roots=roots).whiten(a)
            if roots.dtype != a.real.dtype:
                valid &= _survives_narrowing(p, roots)
        if p.ridge is not None:
            valid &= jnp.isfinite(p.ridge) & (p.ridge >= 0)
        columns, sides = None, p.shards.max(column_sizes(p.b))
        if scale_a:
            sizes = p.shards.max(column_sizes(a))
            valid &= all_finite(sizes)
            if p.ridge is not None:
                root = jnp.sqrt(p.ridge)
                if p.weights is not None:
                    root = ldexp(root, -_root_weight(p, centred=False))
                sizes = jnp.maximum(sizes, root)
            columns = stored(exponent(jnp.where(p.is_wide | (sizes == 0), largest(sizes), sizes)))
        return cls(columns, exponent(sides), root_weight), valid, jnp.isfinite(sides)

    def times_x(self, x: Array) -> Array:
        """Convert a solution from these units to the caller's."""
        return scaled(x, self.b) if self.a is None else ldexp(x, self.b - self.a[:, None])

    def times_z(self, z: Array) -> Array:
        """Convert a Z, for which Z Zᴴ is the covariance, from these units to the caller's."""
        return ldexp(z, -self._weights - (0 if self.a is None else self.a[:, None]))

    def volume(self, size: int) -> Array:
        """The exponent by which the product of the singular values of M is divided."""
        return size * self._weights + (0 if self.a is None else total(self.a[:size]))

    @property
    def _weights(self) -> Array:
        return jnp.int32(0) if self.root_weight is None else self.root_weight

    @property
    def root_misfit(self) -> Array:
        """The exponent of the weighted residual, for each column of b."""
        return self.b + self._weights

    def _scale_weights(self, w: Array) -> Array:
        return scaled(w.astype(f"f{self._weights.itemsize}"), -2 * self._weights)

    def scale(self, p: Problem) -> Problem:
        """Convert a tangent to these units. The map is diagonal, and so its own adjoint."""
        a, b, weights, ridge = p[:4]
        weights = None if weights is None else self._scale_weights(weights)
        if ridge is not None:
            ridge = ldexp(ridge, -2 * (self._weights + (0 if self.a is None else least(self.a))))
        a = a if self.a is None else scaled(a, -self.a)
        return p._replace(a=a, b=scaled(b, -self.b), weights=weights, ridge=ridge)

    def problem(self, given: Problem) -> Problem:
        """The same problem in these units."""
        p = self.scale(given)._replace(exponents=None if given.is_wide else self.a)
        if p.weights is None:
            return p
        real = p.a.real.dtype
        weights = p.weights.astype(real)
        heaviest, lightest = (self._scale_weights(w).astype(real) for w in given.extreme_weights())
        roots = stored(jnp.sqrt(lax.stop_gradient(weights)))
        return p._replace(weights=weights, roots=roots, extremes=(heaviest, lightest))

    def for_derivative(self, p: Problem) -> Problem:
        """The same problem in these units, as a derivative must see it."""
        return self.problem(p).without_missing_data()
