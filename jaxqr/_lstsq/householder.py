"""Method "qr": Householder QR of [A b]; or for a wide A, of Aᴴ."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.triangular import beside_identity, solve_triangular
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import triangle
from jaxqr._lstsq.solution import Solution, at_full_rank, column_norms, is_regular, noise
from jaxqr._qr.householder import multiply_q, triangularize


def solve(p: Problem, rcond: Array | None) -> Solution:
    (m, n), k = p.a.shape[:2], p.b.shape[1]
    if p.is_wide:  # with Aᴴ = Q R, x = Q R⁻ᴴ b
        hs, r = triangularize(adjoint(p.a), m)
        solved = solve_triangular(adjoint(r), beside_identity(p.b), lower=True)
        y, inverse = jnp.split(solved, [k], axis=1)
        x, z = multiply_q(hs, y), multiply_q(hs, inverse)
    else:
        r, c = jnp.split(triangle(p), [n], axis=1)
        x, z = jnp.split(solve_triangular(r, beside_identity(c)), [k], axis=1)
        inverse = z
    lengths = column_norms(p, r)
    return at_full_rank(x, z, inverse, lengths, is_regular(p, rcond, inverse, lengths, noise(p)))
