"""Method "normal": the Cholesky factor of AᴴA; or for a wide A, of A Aᴴ."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint, diagonal
from jaxqr._lanes.products import inner
from jaxqr._lanes.triangular import beside_identity, solve_triangular
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solution import Solution, at_full_rank, is_regular, noise
from jaxqr._qr.cholesky import cholesky


def solve(p: Problem, rcond: Array | None) -> Solution:
    k = p.b.shape[1]
    gram = inner(adjoint(p.a), adjoint(p.a)) if p.is_wide else p.gram()
    r = cholesky(gram)
    if p.is_wide:  # x = Aᴴ R⁻¹ R⁻ᴴ b
        solved = solve_triangular(adjoint(r), beside_identity(p.b), lower=True)
        y, inverse = jnp.split(solved, [k], axis=1)
        x, z = (inner(p.a, solve_triangular(r, part)) for part in (y, inverse))
    else:
        c = solve_triangular(adjoint(r), p.correlate(p.b), lower=True)
        x, z = jnp.split(solve_triangular(r, beside_identity(c)), [k], axis=1)
        inverse = z
    # The Gram matrix holds the squares of the distances between columns.
    lengths, resolution = jnp.sqrt(diagonal(gram).real), noise(p) ** 0.5
    return at_full_rank(x, z, inverse, lengths, is_regular(p, rcond, inverse, lengths, resolution))
