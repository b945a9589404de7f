"""The fast method for a very tall M, unscaled. It makes a few passes over M, all of them products.

Z comes from the Gram matrix of M or, while that is too ill conditioned, of M Z. The solve then
corrects x until it is as accurate as Householder QR would make it (Björck, 1987). Where Q itself is
needed, as in a wide fit, Cholesky QR forms it in the same way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair, repeat
from jaxqr._lanes.indexing import adjoint, diagonal, eye, index
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, frobenius, norm
from jaxqr._lanes.sums import some
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors, Pair, Side
from jaxqr._lstsq.methods.solution import Evidence, Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky_qr import (
    MAX_STEPS,
    GramFactor,
    cholesky_qr,
    first_order_inverse,
    gram_matrix,
)
from jaxqr._qr.rank import Probed

_Preconditioner = tuple[Array, Conditioning]

# A method for any rank factors a matrix within this many eps of M, counting what it cuts off.
_BACKWARD_ERROR = 256


def _resolution(p: Problem) -> float:
    return max(4 * noise(p), 64 * eps(p.a))


def _excess(found: Conditioning) -> Array:
    """The error left in x after one correction, as a multiple of Householder QR's error.

    It allows for a Gram matrix that is off by 8·eps.
    """
    return 64 * found.amplification**1.5 * eps(found.lengths)


def _precondition(p: Problem, a: Array, steps: int) -> _Preconditioner:
    """Improve Z by Cholesky factors while its `_excess` is over 1, unless M turns out singular."""

    def gram(z: Array | None) -> Array:
        m = adjoint(a) if p.is_wide else a
        m = m if z is None else matmul(m, z)
        # A tall fit is always corrected, which makes up for a diagonal that is less accurate.
        return p.shards.sum(gram_matrix(m) if p.is_wide else inner(m, m))

    def step(count: Array, last: _Preconditioner) -> _Preconditioner:
        squares = lax.cond(count == 0, lambda: gram(None), lambda: gram(last[0]))
        _, z, amplification = GramFactor.of(squares)
        z = matmul(last[0], z)
        lengths = jnp.where(count == 0, jnp.sqrt(diagonal(squares).real), last[1].lengths)
        return z, Conditioning.of(lengths, z, amplification)

    def pending(state: _Preconditioner) -> Array:
        return (_excess(state[1]) >= 1) & (state[1].condition * _resolution(p) < 1)

    z = eye(p.full_rank, p.full_rank, a)
    start = z, Conditioning(z[0].real, z[0, 0].real, z[0, 0].real * jnp.inf)
    return step(jnp.int32(0), start) if steps == 1 else repeat(step, start, pending, steps)


def straightened(p: Problem, factors: Factors, rank: Array) -> Factors:
    """The factors of a method for any rank, with a Z for which corrections converge.

    If the singular values have no gap, the last that count are hardly above those that were cut
    off. M Z is then far from orthonormal, and some damped steps of Cholesky QR mend that.
    """
    z, _, known, passes, _ = factors
    if known is None:
        return factors
    kept = index(z, 1) < rank

    def step(_: Array, last: Pair) -> Pair:
        """The next Z, and how far from orthonormal the last one left M Z."""
        q = matmul(p.tall(), jnp.where(kept, last[0], 0))
        defect = p.shards.sum(inner(q, q)) - jnp.where(kept, eye(len(z), len(z), z), 0)
        size = frobenius(defect)
        return matmul(last[0], first_order_inverse(defect / jnp.maximum(size, 1))), size

    def pending(last: Pair) -> Array:
        return last[1] > 0.25

    bound = _BACKWARD_ERROR * eps(z) * known.condition
    if passes is not None:  # a member that has its Q must keep the Z that goes with it
        bound = jnp.where(passes > 0, 0, bound)
    start = z, bound
    # Inside a branch, the loop shares its memory with the factorization.
    z = repair(pending(start), lambda: repeat(step, start, pending, MAX_STEPS)[0], z)
    return factors._replace(z=z)


class _Found(NamedTuple):
    r: Array
    x: Array
    factors: Factors
    lengths: Array  # NaN if the member is refused
    triangle: Array | None


def _by_corrections(p: Problem, a: Array, f: Side, g: Side, steps: int) -> _Found:
    z, known = _precondition(p, a, steps)
    factors = Factors(z, conditioning=known)
    augmented = Augmented(a, factors, p.is_wide, shards=p.shards)
    (r, x), stalled = augmented.by_corrections(f, g, with_care=not p.is_wide)
    usable = (_excess(known) < 1) & ~some(stalled)
    return _Found(r, x, factors, nan_unless(usable, known.lengths), None)


def _by_cholesky_qr(m: Array, f: Side, g: Side) -> _Found:
    (q, t), usable = cholesky_qr(m)
    r, x = Augmented(m, Factors(t, q), substitutes=True).solve(f, g)
    return _Found(r, x, Factors(invert_triangular(t), q), nan_unless(usable, norm(t, core=2)), t)


def _wide(p: Problem, a: Array, g: Array) -> _Found:
    """Without Q, the rounding of M x leaves a residual of (κ·eps)². So only a small κ does."""
    found = _by_corrections(p, a, None, g, steps=1)
    passes, identity = jnp.zeros(a.shape[2:], jnp.int32), eye(len(g), len(g), a)

    def formed(a: Array) -> _Found:
        new = _by_cholesky_qr(adjoint(a), None, g)
        known = found.factors.conditioning
        return new._replace(factors=new.factors._replace(conditioning=known, passes=passes + 1))

    factors = found.factors._replace(q=jnp.zeros_like(adjoint(a)), passes=passes)
    found = found._replace(factors=factors, triangle=identity)
    return repair(jnp.isnan(found.lengths[0]), formed, found, a)


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    a, b = p.stacked()
    if p.is_wide:
        r, x, factors, lengths, t = _wide(p, a, b)
    elif with_q:
        r, x, factors, lengths, t = _by_cholesky_qr(a, b, None)
    else:
        r, x, factors, lengths, t = _by_corrections(p, a, b, None, MAX_STEPS)
    evidence = Evidence(Probed(factors.z), lengths, _resolution(p), t)
    answer, residual = (r, None) if p.is_wide else (x, r)
    return Solution(answer, residual, jnp.int32(len(x)), lambda: factors, evidence, lambda: (r, x))
