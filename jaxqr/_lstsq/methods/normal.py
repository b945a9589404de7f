"""Method "normal": R is the Cholesky factor of MᴴM, and Q = M R⁻¹ is never formed."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint, diagonal
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.augmented import Conditioning, Factors
from jaxqr._lstsq.methods.solution import Evidence, Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky import cholesky
from jaxqr._qr.rank import Probed, probes


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    (a, b), m = p.stacked(), p.tall()
    gram = inner(m, m)
    r, lengths = cholesky(gram), jnp.sqrt(diagonal(gram).real)
    h = solve_triangular(adjoint(r), b if p.is_wide else inner(a, b), lower=True)
    solved = solve_triangular(r, jnp.concatenate([h, probes(r)], axis=1))
    y, sample = jnp.split(solved, [b.shape[1]], axis=1)
    inverse = Probed.of(r, sample)

    def factors() -> Factors:
        z = inverse.whole()
        found = Conditioning.of(lengths, z)
        return Factors(z, conditioning=found._replace(amplification=found.condition**2))

    x = matmul(m, y) if p.is_wide else y
    # The Gram matrix holds the squares of the distances.
    evidence = Evidence(inverse, lengths, resolution=noise(p) ** 0.5)
    return Solution(x, None, jnp.int32(len(r)), factors, evidence)
