"""The general kernel for weights, which may be so far apart that heavy rows drown light ones.

Positive weights cannot change which columns are independent. So a pivoting method first decides
that without them. Those columns are then factored by `rowwise_qr`, which keeps the digits of every
row. If the weights are close together, the first method gets them and is enough. It is also enough
for a fit that `has_slack`, whatever the weights: `pivoted.solve` brings its rows to one size.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair, select
from jaxqr._lanes.indexing import beside, index, pad, transpose, zeros
from jaxqr._lanes.permutations import permute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, divide, is_finite, nonzero, norm, row_sizes, scaled
from jaxqr._lanes.sums import largest, least, total
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.augmented import Factors
from jaxqr._lstsq.methods import pivoted
from jaxqr._lstsq.methods.householder import compact
from jaxqr._lstsq.methods.solution import Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import solve_block
from jaxqr._qr.rowwise import rowwise_qr
from jaxqr._target.floats import limit


def _levelled(p: Problem, a: Array) -> Array:
    """The stacked matrix with the weights taken out again, but for those that even out its rows.

    So columns look independent if they do with the weights or without. A ridge keeps its size
    beside the lightest row, as far as that stays in range.
    """
    assert p.weights is not None
    heaviest, lightest = p.extreme_weights()
    lightest = jnp.maximum(lightest, heaviest / limit(a.dtype, lambda f: f.root_of_overflow))
    weights = pad(p.weights, len(a) - len(p.a), 0)
    roots = jnp.sqrt(jnp.where(weights > 0, weights, lightest))
    top = p.shards.max(largest(column_sizes(p.whiten(p.a))))
    return divide(a, nonzero(jnp.minimum(roots, nonzero(top)))[:, None])


def _remainder(p: Problem, level: Array, pivots: Array) -> Array:
    """How little may be left of a typical entry when the columns before it have been taken out.

    The least pivot measures that against the largest row. A row in other units would make it tiny
    although nothing cancels, so it is measured against the geometric mean of the rows instead.
    """
    sizes = row_sizes(level)
    logs = jnp.log(nonzero(sizes / nonzero(p.shards.max(largest(sizes)))))
    mean = p.shards.sum(total(logs)) / nonzero(p.shards.sum(total(jnp.sign(sizes))))
    return least(nonzero(pivots)) * jnp.exp(-mean)


def _solved_by(inverse: Array, a: Array, b: Array) -> Array:
    """A⁺ B from ``inverse``, which is A⁺, by iterative refinement.

    Each step multiplies the residual by about κ·eps, which is up to 0.1 at the limit of the rank.
    """

    def correct(_: Array, x: Array) -> Array:
        return x + matmul(inverse, b - matmul(a, x))

    return lax.fori_loop(0, 4, correct, zeros(len(inverse), b.shape[1], b))


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    (a, b), stiff = p.stacked(), ~(p.has_mild_weights() | p.has_slack)
    (m, n), k, size = a.shape[:2], b.shape[1], p.full_rank
    level = _levelled(p, a)
    if p.counted is not None:  # the size of a penalty is part of its weight
        excess = p._replace(a=level).excess_of_penalty()
        level = scaled(level, jnp.maximum(jnp.where(p.counted == 0, -excess, excess), 0)[:, None])
        stiff |= abs(excess) > 2
    level = jnp.where(stiff, level, a)
    rows, sides = (level, b) if with_q or p.is_wide else compact(p, level, b)
    # The solutions for the extra sides take any x to the shortest that fits as well.
    if p.is_wide:  # `level` again, but with the ridge and weights apart for `pivoted.solve` to read
        assert p.roots is not None
        own, roots = jnp.where(stiff, level[:, p.ridge_rows :], p.a), jnp.where(stiff, 1, p.roots)
        first = p._replace(a=own, b=beside_identity(p.b), roots=roots)
    else:
        first = Problem(rows, jnp.concatenate([sides, rows], axis=1), exponents=p.exponents)
    found = pivoted.any_rank(first, None, with_q)
    rank, (x, shortest) = found.rank, jnp.split(found.x, [k], axis=1)
    assert found.pivots is not None
    # Inside `again`, this would keep one more copy of a tall A in memory.
    independent, remainder = found.pivots > 0, _remainder(p, level, found.pivots)

    def again() -> tuple[Array, Array]:
        """[x, Z] for the pseudoinverse Z Qᴴ, and the transpose of [Q, the residual]."""
        lengths = nonzero(norm(rows, core=2))  # so that units have no say in the pivots
        system = beside(jnp.where(independent, divide(a, lengths), 0), b)
        qt, r, order = rowwise_qr(system, n, size, remainder, p.shards)
        basic = solve_block(permute(r[:, :n], order, 1), rank, beside_identity(r[:, n:]))
        basic = matmul((index(a[0])[:, None] == order).astype(a.dtype), basic)
        basic = divide(basic, lengths[:, None])
        if p.is_wide:
            return _solved_by(shortest, level, matmul(level, basic)), qt
        return jnp.where(rank == n, basic, matmul(shortest, basic)), qt

    mild = jnp.concatenate([x, zeros(n, size, a)], axis=1)
    solved, qt = repair(stiff, again, (mild, zeros(size + k, m, a)))
    (x, z), (q, residual) = jnp.split(solved, [k], axis=1), jnp.split(transpose(qt), [size], axis=1)

    def factors() -> Factors:
        usual, kept = found.factors(), index(z, 1) < rank
        if p.is_wide:  # weights change the range of A, but not the span of its rows
            assert usual.q is not None
            own = usual._replace(z=jnp.where(kept, matmul(q, inner(z, usual.q)), q))
            return select(stiff, own, usual)
        z_and_null, basis = jnp.where(kept, z, usual.z), jnp.where(kept, q, 0)
        passes = pivoted.passes_for(p, row_sizes(a))
        own = Factors(z_and_null, basis, usual.conditioning, passes)
        usual = usual._replace(q=usual.q if with_q else basis, passes=jnp.int32(with_q))
        return select(stiff, own, usual)

    is_exact = p.is_wide & (rank == m)
    residual = jnp.where(stiff, residual, jnp.where(is_exact, 0, b - matmul(a, x)))
    return Solution(x, residual, jnp.where(is_finite(z), rank, -1), factors)
