"""Method "svd": singular values decide the rank."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, divide
from jaxqr._lanes.sums import total
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.methods.shortest import shortest
from jaxqr._lstsq.methods.solution import RankTest, Solution, column_norms
from jaxqr._lstsq.plain import compact
from jaxqr._lstsq.problem import Problem
from jaxqr._spectral.singular.svd import svd


def truncated(a: Array, tolerance: Array | float) -> tuple[Array, Array, Array, Array]:
    """U, V, V S⁺ and the rank. S⁺ leaves out the values up to ``tolerance`` times the largest."""
    if len(a) < a.shape[1]:  # the small ones are accurate only if the long columns come first
        place = places(-column_sizes(a))
        u, s, vh = svd(unpermute(a, place, 1))
        vh = permute(vh, place, 1)
    else:
        u, s, vh = svd(a)
    v, kept = adjoint(vh), s > tolerance * s[0]
    z = nan_unless(~jnp.isnan(tolerance * s[0]), jnp.where(kept, divide(v, s), 0))
    return u, v, z, total(kept.astype(jnp.int32))


def solve(p: Problem, rcond: Array | None) -> Solution:
    (a, b), n, k = compact(p), p.a.shape[1], p.b.shape[1]
    test = RankTest.of(p, column_norms(p, a), rcond)
    a = divide(a, test.scales)

    def sides(u: Array) -> Array:
        return inner(u, beside_identity(b)) if p.is_wide else beside_identity(inner(u, b))

    if rcond is not None:
        u, v, z, rank = truncated(a, test.tolerance)
        solved = matmul(divide(z, test.scales[:, None]), sides(u))
        return Solution(solved[:, :k], solved[:, k:], rank, basis=v)
    u, s, vh = svd(a)
    # In a wide matrix the rounding errors of many columns add up in each singular value.
    rank = total((s > test.tolerance * (n / len(s)) ** 0.5).astype(jnp.int32))
    solved = shortest(vh, divide(sides(u), s[:, None]), rank, test)
    return Solution(solved[:, :k], solved[:, k:], rank)
