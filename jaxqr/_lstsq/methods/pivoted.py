"""Method "pivoted": a complete orthogonal decomposition."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint, beside, index, pad
from jaxqr._lanes.permutations import unpermute
from jaxqr._lanes.scaling import divide
from jaxqr._lstsq.methods.shortest import shortest
from jaxqr._lstsq.methods.solution import RankTest, Solution, column_norms
from jaxqr._lstsq.plain import compact
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.rank import Revealed, reveal_rank, with_unit_columns


def eliminate(
    p: Problem, a: Array, b: Array, rcond: Array | None
) -> tuple[Array, Revealed, RankTest]:
    """Reduce A u = B, where A stands for ``p``'s, to independent equations M u = Y.

    Returns M; the factorization, whose ``solved`` is [Y, R⁻¹]; and the test of the rank.
    """
    n = a.shape[1]
    test = RankTest.of(p, column_norms(p, a), rcond)
    system = beside(divide(a, test.scales), b)
    _, order, rank, solved = found = reveal_rank(system, n, test.tolerance)
    m = with_unit_columns(solved[:, :n], index(solved[:, :n], 1) < rank)
    basic = jnp.concatenate([solved[:, n:], found.inverse], axis=1)
    return unpermute(m, order, 1), found._replace(solved=basic), test


def solve(p: Problem, rcond: Array | None, keep_q: bool = False) -> Solution:
    """With ``keep_q``, Z is the whole of A⁺, as it always is for a wide matrix."""
    (a, b), n, k = compact(p, keep_q), p.a.shape[1], p.b.shape[1]
    m, (hs, order, rank, basic), test = eliminate(p, a, b, rcond)
    x, z = jnp.split(shortest(m, basic, rank, test), [k], axis=1)
    basis = None if rcond is None else unpermute(pad(basic[:, k:], 0, n - len(m)), order)
    if keep_q or p.is_wide:
        z = adjoint(multiply_q(hs, adjoint(z)))
    return Solution(x, z, rank, basis=basis)
