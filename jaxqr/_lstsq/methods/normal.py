"""Method "normal": R is the Cholesky factor of AᴴA, and Q = A R⁻¹ is never formed."""

import functools

import jax.numpy as jnp

from jaxqr._lanes.indexing import adjoint, diagonal
from jaxqr._lanes.products import matmul
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.methods import full_rank
from jaxqr._lstsq.methods.full_rank import Reduction
from jaxqr._lstsq.methods.solution import noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky import cholesky


def _factor(p: Problem, keep_q: bool) -> Reduction:
    gram = p.gram()
    r = cholesky(gram)
    c = p.b[: len(r)] if keep_q else solve_triangular(adjoint(r), p.correlate(p.b), lower=True)
    return Reduction(
        jnp.concatenate([r, c], axis=1),
        lengths=jnp.sqrt(diagonal(gram).real),
        resolution=noise(p) ** 0.5,  # the Gram matrix holds the squares of the distances
        lift=lambda y: matmul(p.a, solve_triangular(r, y)),
    )


solve = functools.partial(full_rank.solve, _factor)
