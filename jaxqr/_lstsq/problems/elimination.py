"""Constraints C x = d, reduced to independent triangular ones.

Which rows are independent is a matter of C alone. The variables that they are solved for are those
that A determines least, so that no entry of a row outweighs its pivot in the units of A.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, beside, diagonal, eye, index, pad, transpose, zeros
from jaxqr._lanes.permutations import permute, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import (
    divide,
    is_finite,
    magnitude,
    nonzero,
    norm,
    normalized,
    row_sizes,
    tiny,
)
from jaxqr._lanes.sums import largest
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import noise_level, reveal_rank, solve_block, with_unit_columns
from jaxqr._transform.operation import Operation


class Eliminated(NamedTuple):
    """R = S T C has a row for each independent constraint, and then zero rows.

    The diagonal S scales them so that their rounding errors are no larger than those of A.
    """

    r: Array
    s: Array
    t: Array
    kept: Array  # the rows that are not zero
    pivots: Array  # their sizes in the units of A, where they would be 1 if C were orthogonal
    basic: Array  # the variables that they are solved for
    inverse: Array  # of those columns of R, with a zero row for each other variable
    dependencies: Array  # the combinations of the rows of C that vanish

    def reduce(self, y: Array) -> Array:
        """S T y."""
        return self.s * matmul(self.t, y)


def independent_rows(c: Array) -> tuple[Array, Array, Array]:
    """Find rows of C that are independent and span the others.

    Returns their number, a mask of them, and for each other row a combination of rows that
    vanishes.
    """
    p, lengths = len(c), nonzero(norm(transpose(c), core=2))
    _, order, rank, solved = reveal_rank(divide(adjoint(c), lengths), p, noise_level(c))
    m = pad(with_unit_columns(solved, index(solved, 1) < rank), 0, p - len(solved))
    m = unpermute(unpermute(m, order), order, 1)
    dependencies = (eye(p, p, c) - adjoint(m)) * (lengths[:, None] / lengths)
    return rank, unpermute(jnp.broadcast_to(index(order), order.shape), order) < rank, dependencies


def _eliminate(c: Array, units: Array) -> Eliminated:
    """Reduce a C whose rows have sizes near 1. ``units`` are the lengths of A's columns."""
    (p, n), noise, finite = c.shape[:2], noise_level(c), is_finite(c)
    rank, independent, dependencies = independent_rows(normalized(c, core=2))
    c = jnp.where(independent[:, None], c, 0)

    lengths, unit = norm(c, core=2), largest(units)
    weights = jnp.clip(lengths * (unit / units), tiny(c), 1 / tiny(c))

    def merit(norms: Array, order: Array) -> Array:
        return jnp.where(norms > noise, norms * permute(weights, order), norms - 0.5)

    system = beside(divide(c, nonzero(lengths)), jnp.where(independent, eye(p, p, c), 0))
    _, reduced, order = triangularize_pivoted(system, n, merit)
    (r, t), kept = jnp.split(reduced, [n], axis=1), index(reduced[:, 0]) < rank
    r = jnp.where(kept[:, None] & (magnitude(r) > noise), r, 0)

    weights, lengths = permute(weights, order), nonzero(permute(lengths, order))
    heaviest = nonzero(row_sizes(jnp.where(r != 0, weights, 0)))
    pivots = jnp.where(kept, abs(diagonal(r)) * (weights[: len(r)] / heaviest), 1)
    scales = jnp.where(kept, unit / heaviest, 0)[:, None]
    r = scales * (r * lengths)
    inverse = pad(solve_block(r, rank, eye(len(r), len(r), r)), 0, n - len(r))
    return Eliminated(
        nan_unless(finite, unpermute(r, order, 1)),
        scales,
        t,
        kept,
        pivots,
        unpermute(index(order) < rank, order),
        unpermute(inverse, order),
        dependencies,
    )


def _placeholders(c: Array, units: Array) -> Eliminated:
    (p, n), q = c.shape, min(c.shape)
    kept, basic = jnp.zeros(q, bool), jnp.zeros(n, bool)
    s, t = units[:q, None], zeros(q, p, c)
    return Eliminated(c[:q], s, t, kept, units[:q], basic, c[:q].T, eye(p, p, c))


def eliminate(c: Array, units: Array) -> Eliminated:
    return Operation(_eliminate, _placeholders)(c, units)
