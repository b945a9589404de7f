"""Method "svd": singular values decide the rank."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye, pad, triu
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, divide, norm
from jaxqr._lanes.sums import total
from jaxqr._lstsq.augmented import Factors
from jaxqr._lstsq.methods.pivoted import Reduced, any_rank_factors, shortest, sorted_rows
from jaxqr._lstsq.methods.solution import RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._spectral.singular.svd import svd


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """At the default rank, which is that of A with unit columns."""
    a, b, place = sorted_rows(p, with_q)
    test = RankTest.of(p, norm(a, core=2), None)
    u, s, vh = svd(divide(a, test.scales))
    # In a wide matrix the rounding errors of many columns add up in each singular value.
    kept = s > test.tolerance * (a.shape[1] / len(s)) ** 0.5
    sides = divide(inner(u, b), s[:, None]), divide(eye(len(s), len(s), a), s[:, None])
    rank = total(kept.astype(jnp.int32))
    reduced = Reduced(vh, sides, rank, test, lambda: permute(u, place))
    return shortest(p, reduced, with_q)[0]


def solve_truncated(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """Without the singular values up to ``rcond`` times the largest."""
    (a, b, place), n = sorted_rows(p, with_q), p.a.shape[1]
    lengths = norm(a, core=2)
    test = RankTest.of(p, lengths, rcond)
    a = divide(a, test.scales)
    if p.is_wide:  # the small values are accurate only if the long columns come first
        columns = places(-column_sizes(a))
        u, s, vh = svd(unpermute(a, columns, 1))
        vh = permute(vh, columns, 1)
    else:
        u, s, vh = svd(a)
    v, kept = adjoint(vh), s > test.tolerance * s[0]
    v -= matmul(v, triu(inner(v, v), 1))  # gives their digits to the tiny entries of a long column

    def over_values(vectors: Array, scales: Array) -> Array:
        vectors = divide(jnp.where(kept, divide(vectors, s), 0), scales)
        return nan_unless(~jnp.isnan(test.tolerance * s[0]), vectors)

    z = over_values(v, test.scales[:, None])
    x, rank = matmul(z, inner(u, b)), total(kept.astype(jnp.int32))

    def factors() -> Factors:
        left = permute(u, place)
        if p.is_wide:
            z_of_m = over_values(left, test.scales[0])
            return any_rank_factors(p, z_of_m, jnp.where(kept, v, 0), lengths, left, rank)
        q = jnp.where(kept, left, 0) if with_q else None
        return any_rank_factors(p, z, q, lengths, v, rank)

    residual = None
    if p.is_wide:
        outside = jnp.where(kept, 0, u)
        residual = permute(matmul(outside, inner(outside, b)), place)
    return Solution(x, residual, rank, factors, spans=pad(v[-n:], 0, n))
