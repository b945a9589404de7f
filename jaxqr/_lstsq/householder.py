"""Method "qr": Householder QR of [A b]; or for a wide A, of Aᴴ."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint
from jaxqr._lanes.triangular import beside_identity, solve_triangular
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import triangle
from jaxqr._lstsq.solution import Solution, at_full_rank, column_norms, is_regular, noise
from jaxqr._qr.householder import multiply_q, triangularize
from jaxqr._qr.rank import Probed, probes


def solve(p: Problem, rcond: Array | None) -> Solution:
    (m, n), k = p.a.shape[:2], p.b.shape[1]
    if p.is_wide:  # with Aᴴ = Q R, x = Q R⁻ᴴ b
        hs, r = triangularize(adjoint(p.a), m)
        solved = solve_triangular(adjoint(r), beside_identity(p.b), lower=True)
        (y, inverse), lengths = jnp.split(solved, [k], axis=1), column_norms(p, r)
        regular = is_regular(p, rcond, inverse, lengths, noise(p))
        return at_full_rank(multiply_q(hs, y), multiply_q(hs, inverse), inverse, lengths, regular)
    r, c = jnp.split(triangle(p), [n], axis=1)
    x, sample = jnp.split(solve_triangular(r, jnp.concatenate([c, probes(r)], axis=1)), [k], axis=1)
    probed, lengths = Probed(r, sample), column_norms(p, r)
    regular = probed.passes(lambda inverse: is_regular(p, rcond, inverse, lengths, noise(p)))
    z = probed.inverse()  # it costs nothing unless a derivative or refinement reads it
    return at_full_rank(x, z, z, lengths, regular)._replace(probed=probed)
