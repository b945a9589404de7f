"""Method "pivoted": a complete orthogonal decomposition."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import beside, eye, index, pad
from jaxqr._lanes.permutations import unpermute
from jaxqr._lanes.scaling import divide
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import compact
from jaxqr._lstsq.shortest import shortest
from jaxqr._lstsq.solution import RankTest, Solution, column_norms
from jaxqr._qr.rank import Revealed, reveal_rank


def eliminate(
    p: Problem, a: Array, b: Array, rcond: Array | None
) -> tuple[Array, Revealed, RankTest]:
    """The M that gives each column of A from the independent ones; A stands for ``p``'s."""
    k, n = min(a.shape[:2]), a.shape[1]
    test = RankTest.of(p, column_norms(p, a), rcond)
    _, order, rank, solved = found = reveal_rank(
        beside(divide(a, test.scales), b), n, test.tolerance
    )
    m = jnp.where(index(solved[:, :n], 1) < rank, eye(k, n, a), solved[:, :n])
    return unpermute(m, order, 1), found._replace(solved=solved[:, n:]), test


def solve(p: Problem, rcond: Array | None) -> Solution:
    (a, b), n, k = compact(p), p.a.shape[1], p.b.shape[1]
    size = min(len(a), n)
    m, (_, order, rank, basic), test = eliminate(
        p, a, beside_identity(b) if p.is_wide else b, rcond
    )
    solved = shortest(m, basic, rank, test)
    basis = None if rcond is None else unpermute(pad(basic[:, -size:], 0, n - size), order)
    return Solution(solved[:, :k], solved[:, k : k + size], rank, basis=basis)
