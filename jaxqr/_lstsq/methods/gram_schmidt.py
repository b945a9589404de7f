"""The fast method for few columns: modified Gram-Schmidt on [A b], unscaled.

Its basis need not stay orthogonal, yet x is as accurate as Householder's (Björck and Paige, 1992).
A column takes two passes, one for its products and one for the update, and no square root.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import (
    Index,
    diagonal,
    index,
    joined,
    pad,
    ranges,
    scan,
    take,
    transpose,
    triu,
    with_diagonal,
    zeros,
)
from jaxqr._lanes.products import outer, rank_one, vecmat
from jaxqr._lanes.scaling import divide, eps, in_range, squared
from jaxqr._lanes.sums import pick, total
from jaxqr._lstsq.methods import full_rank
from jaxqr._lstsq.methods.full_rank import Reduction
from jaxqr._lstsq.methods.solution import noise
from jaxqr._lstsq.plain import stacked
from jaxqr._lstsq.problem import Problem
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored


def _orthogonalize(a: Array, count: int) -> tuple[Array, Array, Array]:
    """Factor the first ``count`` columns as V U, with V orthogonal and U unit triangular.

    Returns Vᵀ; the rows of U, carried on through the other columns; and the diagonal of VᴴV.
    """

    def step(columns: Array, j: Index) -> tuple[Array, tuple[Array, Array]]:
        v = pick(columns, j)
        products = outer(columns, v[None])[:, 0]
        row = stored(divide(products, take(products, j).real))
        return columns - row[:, None] * v, (v, jnp.where(index(row) == j, products, row))

    columns, parts = transpose(a), []
    for first, last in ranges(count, thresholds.gram_schmidt_stages(count, len(a), a.ndim > 2)):
        # A stage of one step is no loop, and only a loop keeps its state in memory by itself.
        columns = stored(columns) if last - first == 1 else columns
        columns, (basis, rows) = scan(step, columns, last - first)
        parts.append((basis, pad(rows, first, 0, 1)))
        columns = columns[last - first :]
    basis, u = joined(parts)
    return basis, u, diagonal(u).real


def _lift(basis: Array, squares: Array, y: Array) -> Array:
    """The shortest x with Vᴴ x = y. Each step also undoes what later vectors leaked in."""

    def step(x: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
        v, square, wanted = item
        return x + rank_one(v, divide(wanted - vecmat(v.conj(), x), square)), None

    start = zeros(basis.shape[1], y.shape[1], y)
    return lax.scan(step, start, (basis, squares, y), reverse=True)[0]


def _factor(p: Problem, keep_q: bool) -> Reduction:
    system, n = stacked(p, keep_q), p.a.shape[1]
    basis, u, squares = _orthogonalize(system, n)
    lengths = total(squares[:, None] * with_diagonal(squared(triu(u[:, :n])), 1), core=2)
    lengths = stored(jnp.where(in_range(lengths), jnp.sqrt(lengths), jnp.nan))
    # A close call on the rank is left to pivoting. Long sums round more.
    resolution = 4 * noise(p) + len(system) / 8 * eps(u)
    return Reduction(u, lengths, resolution, functools.partial(_lift, basis, squares), squares)


solve = functools.partial(full_rank.solve, _factor)
