"""Method "pivoted": a complete orthogonal decomposition. It is the general kernel of "auto"."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import beside, eye, index
from jaxqr._lanes.permutations import unpermute
from jaxqr._lanes.scaling import divide
from jaxqr._lanes.thresholds import is_large
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import stacked, triangle
from jaxqr._lstsq.shortest import shortest
from jaxqr._lstsq.solution import RankTest, Solution, column_norms
from jaxqr._qr.rank import reveal_rank
from jaxqr._qr.reflectors import Reflector


def decompose(
    p: Problem, a: Array, b: Array, rcond: Array | None
) -> tuple[Array, Array, Reflector]:
    """A⁺ [B Q], the rank, and the reflectors that make up Q, for an A that stands for ``p``'s."""
    k, n = min(a.shape[:2]), a.shape[1]
    test = RankTest.of(p, column_norms(p, a), rcond)
    system = beside(divide(a, test.scales), b)
    hs, order, rank, solved = reveal_rank(system, n, test.tolerance)
    m = jnp.where(index(solved[:, :n], 1) < rank, eye(k, n, a), solved[:, :n])
    return shortest(unpermute(m, order, 1), solved[:, n:], rank, test), rank, hs


def solve(p: Problem, rcond: Array | None) -> Solution:
    (m, n), k = p.a.shape[:2], p.b.shape[1]
    if p.is_wide:
        a, b = p.a, beside_identity(p.b)
    else:  # pivoting is slow on a large matrix, so its rows are first made few
        a, b = jnp.split(triangle(p) if m > n and is_large(m, n) else stacked(p), [n], axis=1)
    solved, rank, _ = decompose(p, a, b, rcond)
    return Solution(solved[:, :k], solved[:, k : k + min(len(a), n)], rank)
