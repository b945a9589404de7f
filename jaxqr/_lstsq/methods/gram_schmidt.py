"""The fast method for few columns: modified Gram-Schmidt, unscaled.

Its basis need not stay orthogonal, yet x is as accurate as Householder's (Björck and Paige, 1992),
and does not depend on the order of the rows. A column takes two passes, one for its products and
one for the update, and no square root.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import (
    Index,
    adjoint,
    beside,
    diagonal,
    eye,
    index,
    joined,
    pad,
    ranges,
    scan,
    take,
    transpose,
    triu,
    with_diagonal,
)
from jaxqr._lanes.products import matmul, matvec, outer
from jaxqr._lanes.scaling import divide, eps, in_range, squared
from jaxqr._lanes.sums import pick, total
from jaxqr._lanes.triangular import beside_identity, solve_without_call
from jaxqr._lstsq.augmented import Factors, Pair
from jaxqr._lstsq.methods.solution import Evidence, Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import Probed
from jaxqr._qr.sweeps import down, up
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored

# A sum of up to so many terms is left to XLA, which may add them in turn and lose an eps for every
# eight. A longer one is folded, and so loses no more than that.
_UNFOLDED = 512


def _orthogonalize(a: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Factor the first ``count`` columns as V U, with V orthogonal and U unit triangular.

    Returns Vᵀ; the rows of U, carried on through the other columns; the diagonal of VᴴV; and what
    is left of the other columns.
    """

    def step(columns: Array, j: Index) -> tuple[Array, Array]:
        v = pick(columns, j)
        is_long = len(v) > _UNFOLDED
        products = matvec(columns, v.conj()) if is_long else outer(columns, v[None])[:, 0]
        row = stored(jnp.where(index(products) > j, divide(products, take(products, j).real), 0))
        return columns - row[:, None] * v, jnp.where(index(row) == j, products, row)

    columns, parts = transpose(a), []
    for first, last in ranges(count, thresholds.gram_schmidt_stages(count, len(a), a.ndim > 2)):
        size = last - first
        # A stage of one step is no loop, and only a loop keeps its state in memory by itself.
        columns, rows = scan(step, stored(columns) if size == 1 else columns, size)
        parts.append((columns[:size], pad(rows, first, 0, 1)))
        columns = columns[size:]
    basis, u = joined(parts)
    return basis, with_diagonal(u, 1), diagonal(u).real, transpose(columns)


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """A tall fit is the sweep `down`, and a wide one the sweep `up`.

    Factoring [A b] makes the sweep down as it goes. If b has many columns, A is factored alone.
    """
    (a, b), n, k = p.stacked(), p.full_rank, p.b.shape[1]
    m = p.tall()
    carries_b = not (p.is_wide or thresholds.has_many_sides(*b.shape))
    basis, rows, squares, rest = _orthogonalize(beside(a, b) if carries_b else m, n)
    u, t, over_norms = rows[:, :n], rows[:, n:], stored(lax.rsqrt(squares))
    q = transpose(basis * over_norms[:, None])
    if p.is_wide:
        solved = solve_without_call(adjoint(u), beside_identity(b), lower=True, unit=True)
        h, z = jnp.split(solved * over_norms[:, None], [k], axis=1)
        x, z = up(q, None, h), adjoint(z)
    else:
        if not carries_b:
            rest, t = down(q, b)
            t *= over_norms[:, None]
        sides = jnp.concatenate([t, eye(n, n, u) * over_norms], axis=1)
        x, z = jnp.split(solve_without_call(u, sides, unit=True), [k], axis=1)

    def polished() -> Pair:
        return (x, -matmul(z, h)) if p.is_wide else (up(q, rest, None), x)

    lengths = total(squares[:, None] * squared(triu(u)), core=2)
    lengths = stored(jnp.where(in_range(lengths), jnp.sqrt(lengths), jnp.nan))
    # A close call on the rank is left to pivoting.
    evidence = Evidence(Probed(z), lengths, 4 * noise(p) + min(len(m), _UNFOLDED) / 8 * eps(u), u)
    residual = None if p.is_wide else rest
    return Solution(x, residual, jnp.int32(n), lambda: Factors(z, q), evidence, polished)
