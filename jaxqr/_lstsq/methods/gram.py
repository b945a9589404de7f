"""The fast method for a very tall M, unscaled. It makes a few passes over M, all of them products.

Z comes from the Gram matrix of M or, while that is too ill conditioned, of M Z. The solve then
corrects x until it is as accurate as Householder QR would make it (Björck, 1987). Where Q itself is
needed, as in a wide fit, Cholesky QR forms it in the same way.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repeat
from jaxqr._lanes.indexing import diagonal, eye
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, norm
from jaxqr._lanes.sums import every
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors
from jaxqr._lstsq.methods.solution import Evidence, Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky_qr import MAX_STEPS, GramFactor, cholesky_qr
from jaxqr._qr.rank import Probed

_Preconditioner = tuple[Array, Conditioning]


def _resolution(p: Problem) -> float:
    return max(4 * noise(p), 64 * eps(p.a))


def _excess(found: Conditioning) -> Array:
    """The error left in x after one correction, as a multiple of Householder QR's error.

    It allows for a Gram matrix that is off by 8·eps.
    """
    return 64 * found.amplification**1.5 * eps(found.lengths)


def _precondition(p: Problem, m: Array) -> _Preconditioner:
    """Improve Z by Cholesky factors while its `_excess` is over 1, unless M turns out singular."""

    def gram(x: Array) -> Array:
        return p.shards.sum(inner(x, x))

    def step(count: Array, last: _Preconditioner) -> _Preconditioner:
        squares = lax.cond(count == 0, lambda: gram(m), lambda: gram(matmul(m, last[0])))
        _, z, amplification = GramFactor.of(squares)
        z = matmul(last[0], z)
        lengths = jnp.where(count == 0, jnp.sqrt(diagonal(squares).real), last[1].lengths)
        return z, Conditioning.of(lengths, z, amplification)

    def pending(state: _Preconditioner) -> Array:
        return (_excess(state[1]) >= 1) & (state[1].condition * _resolution(p) < 1)

    z = eye(m.shape[1], m.shape[1], m)
    start = z, Conditioning(z[0].real, z[0, 0].real, z[0, 0].real * jnp.inf)
    return repeat(step, start, pending, MAX_STEPS)


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    b, m = p.stacked()[1], p.tall()
    sides = (None, b) if p.is_wide else (b, None)
    if with_q:
        (q, t), usable = cholesky_qr(m)
        z, lengths = invert_triangular(t), norm(t, core=2)
        factors = Factors(z, q)
        r, x = Augmented(m, Factors(None, q, triangle=t)).solve(*sides)
    else:
        z, found = _precondition(p, m)
        factors, lengths, t = Factors(z, conditioning=found), found.lengths, None
        (r, x), converged = Augmented(m, factors, shards=p.shards).by_corrections(*sides)
        usable = (_excess(found) < 1) & every(converged)
    evidence = Evidence(Probed(z), nan_unless(usable, lengths), _resolution(p), t)
    answer, residual = (r, None) if p.is_wide else (x, r)
    return Solution(answer, residual, jnp.int32(len(z)), lambda: factors, evidence, lambda: (r, x))
