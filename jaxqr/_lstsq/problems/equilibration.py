"""The powers of two for the rows and columns of a square matrix that make it best conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repeat, select
from jaxqr._lanes.indexing import adjoint, diagonal, eye, transpose, with_diagonal
from jaxqr._lanes.products import matvec
from jaxqr._lanes.scaling import column_sizes, eps, exponent, ldexp, magnitude, nonzero, norm
from jaxqr._lanes.sums import largest, least, total
from jaxqr._lanes.triangular import library_solve
from jaxqr._qr.householder import householder

_FAR = 1 << 30  # beyond any difference of exponents
_MAX_SCALINGS = 6


def row_exponents(a: Array, columns: Array) -> Array:
    """The exponent of the largest entry in each row, after column j is divided by 2^columns[j]."""
    lack = jnp.where(a == 0, _FAR, columns - exponent(magnitude(a)))
    lack = least(transpose(lack), core=2)
    return jnp.where(lack == _FAR, 0, -lack)


def first_scaling(a: Array) -> Array:
    """A first choice of the powers of two by which to divide the columns, as exponents.

    It tries three guesses: that the columns are in odd units, that the rows are, and that both are
    alike. Each brings every entry below 2, and the one that leaves the largest determinant wins.
    """

    def guess(columns: Array) -> tuple[Array, Array]:
        rows = row_exponents(a, columns)
        columns = row_exponents(transpose(a), rows)
        return total(rows + columns), columns

    best = guess(exponent(column_sizes(a)))
    for other in guess(jnp.zeros_like(best[1])), guess(exponent(magnitude(diagonal(a))) // 2):
        best = select(other[0] < best[0], other, best)
    return best[1]


class Evened(NamedTuple):
    """Q R = B, where Bᵢⱼ is Aᵢⱼ divided by 2^(rows[i] + columns[j])."""

    rows: Array
    columns: Array
    q: Array
    r: Array
    growth: Array  # about the sums along the rows of |B⁻¹| |B|

    @classmethod
    def of(cls, a: Array, columns: Array, damping: Array | None) -> "Evened":
        """With ``damping``, Q and R solve for a ridge of that size beside each column."""
        rows = row_exponents(a, columns)
        even = ldexp(a, -rows[:, None] - columns)
        if damping is None:
            q, r = householder(even)
        else:
            ridge = damping * nonzero(norm(even, core=2)) * eye(len(a), len(a), a)
            q, r = householder(jnp.concatenate([even, ridge]))
            q = q[: len(a)]
        r = with_diagonal(r, jnp.maximum(diagonal(r).real, eps(r) / 4))  # for a finite inverse
        inverse = library_solve(r, adjoint(q))
        sums = total(transpose(abs(even)), core=2)
        sums = nonzero(jnp.maximum(sums, total(sums) / len(a)))  # QR spreads its errors over rows
        return cls(rows, columns, q, r, matvec(abs(inverse), sums))

    @property
    def error(self) -> Array:
        """Skeel's condition number of B, times eps."""
        return largest(self.growth) * eps(self.r)


def well_scaled(a: Array, goal: float, damping: Array | None) -> Evened:
    """Scale and factor A again and again, until the error meets the goal or the rounds run out.

    Each round divides the columns by their growth, a step towards the best scaling (Bauer, 1963).
    With a positive ``damping`` there is only one, in the plainest scaling.
    """

    def step(count: Array, last: Evened) -> Evened:
        columns = last.columns - jnp.where(count == 0, 0, exponent(last.growth))
        return Evened.of(a, columns, damping)

    columns, rounds = first_scaling(a), _MAX_SCALINGS
    if damping is not None:
        columns, rounds = select(damping > 0, (exponent(column_sizes(a)), 1), (columns, rounds))
    start = Evened(columns, columns, a, a, jnp.full(columns.shape, jnp.inf, a.real.dtype))
    return repeat(step, start, lambda found: found.error > goal, rounds)
