"""Method "qr", and the fast method for a large matrix that is not very tall: Householder QR."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint, beside, eye
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import norm, row_sizes
from jaxqr._lanes.shards import WHOLE
from jaxqr._lanes.triangular import solve_without_call
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors
from jaxqr._lstsq.methods.solution import Evidence, Solution, noise
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.householder import multiply_q, triangularize
from jaxqr._qr.rank import Probed, probes
from jaxqr._qr.tsqr import tsqr_rows
from jaxqr._target.thresholds import is_large, is_tall


def by_size(a: Array) -> Array:
    """The place of each row if the largest come first. Reflectors then spare the light ones."""
    return places(-row_sizes(a))


def compact(p: Problem, a: Array, b: Array) -> list[Array]:
    """A and b of a tall problem, as fewer rows with the same solutions, and on every device.

    Rows give way to a triangle if they are very many, spread over devices, or too many to pivot.
    """
    (m, n), system = a.shape[:2], beside(a, b)
    if is_tall(m, n):
        system = tsqr_rows(system, n)
    elif m > n and (p.shards != WHOLE or is_large(m, n)):
        system = triangularize(system, n)[1]
    return jnp.split(p.shards.stack(system), [n], axis=1)


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    (a, b), m, n = p.stacked(), p.tall(), p.full_rank
    system = m if p.is_wide else beside(a, b)
    if with_q:
        place = by_size(m)
        hs, rows = triangularize(unpermute(system, place), n)
    else:
        rows = tsqr_rows(system, n) if is_tall(len(m), n) else triangularize(system, n)[1]
    r = rows[:, :n]
    sides = jnp.concatenate([probes(r), rows[:, n:]], axis=1)
    sample, x = jnp.split(solve_without_call(r, sides), [sides.shape[1] - rows.shape[1] + n], 1)
    inverse, lengths = Probed.of(r, sample), norm(r, core=2)

    def times_q(y: Array) -> Array:
        return permute(multiply_q(hs, y), place)

    def factors() -> Factors:
        z = inverse.whole()
        if with_q:
            return Factors(z, times_q(eye(n, n, r)))
        return Factors(z, conditioning=Conditioning.of(lengths, z))

    evidence = Evidence(inverse, lengths, noise(p), r if with_q else None)
    if p.is_wide:
        x = times_q(solve_without_call(adjoint(r), b, lower=True))
        return Solution(x, None, jnp.int32(n), factors, evidence)
    residual = None if p.weights is None else b - matmul(a, x)
    if p.weights is not None and not with_q:  # in unsorted rows, the heavy spoil the light
        known = Factors(r, conditioning=Conditioning.of(lengths, inverse.estimate()))
        residual, dx = Augmented(m, known, substitutes=True).solve(residual, None)
        x += dx
    return Solution(x, residual, jnp.int32(n), factors, evidence)
