"""The derivative of A = QR, written from its factors and shared by every method.

With E the tangent of A, and E₁ and R₁ the first min(m, n) columns of E and R:

    B = E₁ R₁⁻¹      C = Qᴴ B      Ω = the skew-Hermitian matrix with C − Ω upper triangular
    dR = Qᴴ E − Ω R                dQ = Q Ω + (B − Q C)

The last term is the part of B outside the span of Q. A square Q has none, and there it is not
computed, since a small last pivot would magnify its rounding errors.

A column that depends on earlier ones is left out of B. R has no derivative there, but as Ω stays
skew-Hermitian, the derivative of RᴴR is still exact. dR is then full in that column.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import adjoint, diagonal, eye, index, pad, tril
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.rounding import uncertainty_near_one
from jaxqr._lanes.scaling import column_sizes, eps, exponent, magnitude, norm, scaled
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import some, total
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr.rank import with_unit_columns
from jaxqr._target import thresholds
from jaxqr._target.fusion import after, in_memory_order, stored
from jaxqr._transform.rules import Rule


def _noise(r: Array) -> float:
    """A pivot of R may be rounding error if it is at most this share of its column."""
    return 4 * max(min(r.shape[:2]), 2) * eps(r)


class Triangle(NamedTuple):
    """R, and which of its leading columns are independent of those before them."""

    r: Array
    independent: Array

    @classmethod
    def of(cls, r: Array) -> "Triangle":
        """Judge the columns by R alone, which takes any small pivot for a dependent column."""
        k, r = min(r.shape[:2]), stored(r)
        fixed = lax.stop_gradient(r[:, :k])
        return cls(r, stored(~(magnitude(diagonal(fixed)) <= _noise(r) * norm(fixed, core=2))))

    @classmethod
    def checked(cls, a: Array, q: Array, r: Array, shards: Shards) -> "Triangle":
        """Judge the columns with A and Q too, so that the small pivots of a graded A count."""
        k, r = min(r.shape[:2]), stored(r)
        fixed = lax.stop_gradient(r[:, :k])
        large = stored(~(diagonal(fixed).real <= _noise(r) * total(magnitude(fixed), core=2)))

        def resolved() -> Array:
            unit, e = cls(fixed, large).scaled()
            pivots = diagonal(unit.r).real
            z = eye(k, k, q) - unit.solve(unit.r)  # A zⱼ = Rⱼⱼ qⱼ
            noise = uncertainty_near_one(after(z, scaled(a[:, :k], -e)), q, z, q * pivots, shards)
            return large | (pivots > 2 * noise)

        return cls(r, repair(some(~large & (diagonal(fixed) != 0)), resolved, large))

    def scaled(self) -> tuple["Triangle", Array]:
        """Divide each column by a power of two near its size. Also returns those exponents."""
        e = stored(exponent(column_sizes(self.r)))
        return self._replace(r=scaled(self.r, -e)), e

    def solve(self, b: Array) -> Array:
        """R₁⁻¹ B on the independent columns of R, and zero on the others."""
        regular = with_unit_columns(self.r[: len(b), : len(b)], ~self.independent)
        return jnp.where(self.independent[:, None], solve_triangular(regular, b), 0)

    def inverse(self) -> Array:
        """R₁⁻¹ in the same sense. It may overflow unless R is `scaled`."""
        k = len(self.independent)
        return self.solve(eye(k, k, self.r))

    def over_adjoint(self, b: Array) -> Array:
        """B R₁⁻ᴴ. For many rows, a product with the inverse is faster than substitution."""
        if thresholds.is_small(*b.shape[:2]) or len(b) == b.shape[1]:
            return adjoint(self.solve(adjoint(b)))
        unit, e = self._replace(r=after(b, self.r)).scaled()
        return scaled(outer(b, unit.inverse()), -e[: b.shape[1]])

    def restrict(self, x: Array) -> Array:
        """``x`` without the entries that a tangent of R cannot have."""
        triangular = pad(self.independent, 0, x.shape[1] - len(self.independent))
        return jnp.where(triangular & (index(x, 0) > index(x, 1)), 0, x)


def _imaginary_diagonal(c: Array) -> Array:
    return jnp.where(index(c, 0) == index(c, 1), (c - c.conj()) / 2, 0)


def skew_from_lower(c: Array) -> Array:
    """The skew-Hermitian Ω for which C − Ω is upper triangular with a real diagonal."""
    lower = tril(c, -1)
    return lower - adjoint(lower) + _imaginary_diagonal(c)


def _is_square(q: Array, shards: Shards) -> bool:
    return shards == WHOLE and len(q) == q.shape[1]


def qr_jvp(a: Array, q: Array, r: Array, da: Array, shards: Shards = WHOLE) -> tuple[Array, Array]:
    (triangle, e), k = Triangle.checked(a, q, r, shards).scaled(), len(r)
    inverse = triangle.inverse()
    da = scaled(da, -e)
    projected = shards.sum(inner(q, da))
    c = matmul(projected[:, :k], inverse)
    omega = skew_from_lower(c)
    dr = scaled(triangle.restrict(projected - matmul(omega, triangle.r)), e)
    if _is_square(q, shards):
        return matmul(q, omega), dr
    return matmul(da[:, :k], inverse) - matmul(q, c - omega), dr


def _skew_adjoint(omega_bar: Array) -> Array:
    """The adjoint of `skew_from_lower`."""
    return tril(omega_bar - adjoint(omega_bar), -1) + _imaginary_diagonal(omega_bar)


def qr_vjp(
    a: Array, q: Array, r: Array, q_bar: Array | None, r_bar: Array, shards: Shards = WHOLE
) -> Array:
    """Ā = Q (R̄ + C̄ R₁⁻ᴴ) + (Q̄ − Q Qᴴ Q̄) R₁⁻ᴴ, the adjoint of `qr_jvp`.

    The second term is absent if Q is square, or if Q̄ is None, which means that only R was used.
    """
    if q.ndim == 2 and q.size > thresholds.CHEAP_TO_COPY:  # else XLA keeps each in several layouts
        q, r = in_memory_order([q, r])
    triangle, (k, n) = Triangle.checked(a, q, r, shards), r.shape[:2]
    r_bar = triangle.restrict(shards.sum(r_bar))
    overlap = 0 if q_bar is None else shards.sum(inner(q, after(r_bar, q_bar)))
    c_bar = _skew_adjoint(overlap - outer(r_bar, r))
    if q_bar is None or _is_square(q, shards):
        return matmul(q, stored(r_bar + pad(triangle.over_adjoint(c_bar), 0, n - k, 1)))
    b_bar = q_bar + matmul(q, c_bar - overlap)
    through_b = pad(triangle.over_adjoint(b_bar), 0, n - k, 1)
    return matmul(q, after(through_b, r_bar)) + through_b


def _jvp(args: Any, results: Sequence[Array], tangents: Any) -> tuple[Array, Array]:
    return qr_jvp(args[0], results[0], results[1], *tangents[:2])


def _vjp(args: Any, results: Sequence[Array], cotangents: Sequence[Array]) -> Array:
    return qr_vjp(args[0], results[0], results[1], cotangents[0], cotangents[1], *args[1:2])


# For a kernel that returns Q and R of its first argument. A second one is the `Shards` of its rows.
QR_RULE = Rule(2, _jvp, _vjp, optional=(0,))


def rule_through(matrix: Callable[..., Array]) -> Rule:
    """The rule for a kernel that returns Q and R of ``matrix(*args)``."""

    def jvp(args: Any, results: Sequence[Array], tangents: Any) -> Any:
        a, da = jax.jvp(matrix, args, tangents)
        return _jvp([a], results, [da])

    def vjp(args: Any, results: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        a, pull_back = jax.vjp(matrix, *args)
        return [x.conj() for x in pull_back(_vjp([a], results, cotangents).conj())]

    return Rule(2, jvp, vjp, optional=(0,))
