"""Method "qr": Householder QR of [A b]."""

import functools

from jax import Array

from jaxqr._lstsq.methods import full_rank
from jaxqr._lstsq.methods.full_rank import Reduction
from jaxqr._lstsq.methods.solution import column_norms, noise
from jaxqr._lstsq.plain import triangle
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q, triangularize


def _factor(p: Problem, keep_q: bool) -> Reduction:
    n = p.a.shape[1]
    hs, rows = triangularize(p.a, n) if keep_q else (None, triangle(p))

    def lift(y: Array) -> Array:
        assert hs is not None
        return multiply_q(hs, y)

    return Reduction(rows, column_norms(p, rows[:, :n]), noise(p), lift)


solve = functools.partial(full_rank.solve, _factor)
