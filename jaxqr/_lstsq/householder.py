"""Method "qr": Householder QR of [A b]; or for a wide A, of Aᴴ."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import adjoint, beside
from jaxqr._lanes.thresholds import is_large
from jaxqr._lanes.triangular import beside_identity, invert_triangular, solve_triangular
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.reduction import triangle
from jaxqr._lstsq.solution import Solution, at_full_rank, column_norms, is_regular, noise
from jaxqr._qr.householder import multiply_q, triangularize
from jaxqr._qr.rank import probes


def _without_inverse(p: Problem, rcond: Array | None, r: Array, c: Array) -> Solution:
    """R⁻¹ is left for whoever reads it. The rank does only if a few solves leave it in doubt."""
    lengths, k = column_norms(p, r), c.shape[1]
    x, sample = jnp.split(solve_triangular(r, beside(c, probes(r))), [k], axis=1)
    regular = is_regular(p, rcond, sample, lengths, noise(p))
    regular = repair(
        ~regular, lambda: is_regular(p, rcond, invert_triangular(r), lengths, noise(p)), regular
    )
    z = invert_triangular(r)
    return at_full_rank(x, z, z, lengths, regular)


def solve(p: Problem, rcond: Array | None) -> Solution:
    (m, n), k = p.a.shape[:2], p.b.shape[1]
    if p.is_wide:  # with Aᴴ = Q R, x = Q R⁻ᴴ b
        hs, r = triangularize(adjoint(p.a), m)
        solved = solve_triangular(adjoint(r), beside_identity(p.b), lower=True)
        y, inverse = jnp.split(solved, [k], axis=1)
        x, z = multiply_q(hs, y), multiply_q(hs, inverse)
    else:
        r, c = jnp.split(triangle(p), [n], axis=1)
        if is_large(n, n):
            return _without_inverse(p, rcond, r, c)
        x, z = jnp.split(solve_triangular(r, beside_identity(c)), [k], axis=1)
        inverse = z
    lengths = column_norms(p, r)
    return at_full_rank(x, z, inverse, lengths, is_regular(p, rcond, inverse, lengths, noise(p)))
