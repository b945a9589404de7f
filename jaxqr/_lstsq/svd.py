"""Method "svd": singular values decide the rank."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import divide
from jaxqr._lanes.sums import total
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import triangle
from jaxqr._lstsq.shortest import shortest
from jaxqr._lstsq.solution import RankTest, Solution, column_norms
from jaxqr._spectral.svd import svd


def solve(p: Problem, rcond: Array | None) -> Solution:
    n, k = p.a.shape[1], p.b.shape[1]
    a, b = (p.a, p.b) if p.is_wide else jnp.split(triangle(p), [n], axis=1)
    test = RankTest.of(p, column_norms(p, a), rcond)
    u, s, vh = svd(divide(a, test.scales))
    # In a wide matrix the rounding errors of many columns add up in each singular value.
    size = (n / len(a)) ** 0.5 if rcond is None else s[0]
    rank = total((s > test.tolerance * size).astype(jnp.int32))
    solved = shortest(vh, divide(inner(u, beside_identity(b)), s[:, None]), rank, test)
    return Solution(solved[:, :k], solved[:, k:], rank)
