"""The Golub-Kahan SVD: reflect to bidiagonal form B, then implicit QR steps on BᵀB.

A large B is divided and conquered instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import excerpt, eye, index, pad, put, transpose
from jaxqr._lanes.scaling import eps, nonzero, phase, tiny
from jaxqr._lanes.sums import largest, least, pick, total
from jaxqr._lanes.updates import Matrix, reduce_in_steps
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.reflectors import Reflector, reflector
from jaxqr._qr.rotations import rotation
from jaxqr._spectral import deflation
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block
from jaxqr._spectral.symmetric.divide import bidiagonal_svd
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored


class _State(NamedTuple):
    """B has diagonal ``d``; ``e[k]`` is above ``d[k]``, with a zero at each end. A = U B Vᴴ."""

    d: Array
    e: Array
    ut: Array
    vt: Array


def _bidiagonalize(a: Array) -> tuple[Reflector, Reflector]:
    """For square A. The last reflector from the right has nothing to fold, and is dropped."""

    def step(a: Matrix, j: Array) -> tuple[Matrix, tuple[Reflector, Reflector]]:
        left = reflector(a.column(j), j)
        w = stored(left.tau.conj() * a.vecmat(left.v.conj()))
        right = reflector((a.row(j) - w).conj(), j + 1)
        u = stored(right.tau * (a.matvec(right.v) - stored(total(w * right.v)) * left.v))
        return a.minus((left.v, w), (u, right.v.conj())), (left, right)

    left, right = reduce_in_steps(step, a, len(a))[1]
    return left, Reflector(*(x[:-1] for x in right))


def _first_direction(state: _State, block: Block) -> tuple[tuple[Array, Array], Array]:
    """The top of the first column of BᵀB − σI, up to scale, and whether σ is zero.

    A shift would wipe out singular values far below the largest, and cannot cross a zero on the
    diagonal. Such a block takes the sweep of Demmel and Kahan (1990), which has none.
    """
    d, e, _, _ = state
    inside = (block.first <= index(d)) & (index(d) <= block.last)
    unit = nonzero(largest(jnp.where(inside, jnp.maximum(abs(d), abs(e[:-1])), 0)))
    unshifted = least(jnp.where(inside, abs(d), jnp.inf)) < jnp.sqrt(eps(d)) * unit
    above = jnp.maximum(block.last - 1, 0)
    p, q, r, s = (pick(x, k) / unit for k in (above, block.last) for x in (e, d))
    shift = Pair(p * p + q * q, q * r, q * r, r * r + s * s).wilkinson_shift()
    top, beside = pick(d, block.first), pick(e, block.first + 1)
    shifted = (top / unit) ** 2 - shift, (top / unit) * (beside / unit)
    return select(unshifted, (top, beside), shifted), stored(unshifted)


def _sweep(state: _State, block: Block) -> _State:
    start, unshifted = _first_direction(state, block)

    def step(k: Array, carry: tuple) -> tuple:
        d, e, direction, bulge = carry
        (a, b), (before, between, after) = excerpt(d, k, 2), excerpt(e, k, 3)
        starts, active = k == block.first, block.holds(k)
        right = rotation(*select(starts, start, direction)).only(active)
        before = jnp.where(starts, before, right(before, bulge)[0])
        (a, between), (below, b) = right(a, between), right(jnp.zeros_like(b), b)
        between = jnp.where(unshifted & active, 0, between)
        left = rotation(a, below).only(active)
        (new_between, new_b), (bulge, new_after) = left(between, b), left(jnp.zeros_like(b), after)
        direction = select(unshifted, (b, after), (new_between, bulge))

        d = put(d, jnp.stack([left(a, below)[0], new_b]), k)
        e = put(e, jnp.stack([before, new_between, new_after]), k)
        return (d, e, direction, bulge), [left, right]

    carry = state.d, state.e, start, jnp.zeros_like(start[0])
    (d, e, _, _), bases = block.chase_rotations(step, carry, [state.ut, state.vt])
    return _State(d, e, *bases)


def _golub_kahan(d: Array, e: Array, identity: Array) -> tuple[Array, Array, Array, Array]:
    state = _State(d, pad(e, 1, 1), transpose(identity), transpose(identity))
    noise = eps(d) * jnp.maximum(largest(abs(state.d)), largest(abs(state.e)))

    def negligible(state: _State) -> tuple[Array, Array]:
        e, d = abs(state.e[1:-1]), abs(state.d)
        return e <= eps(e) * jnp.minimum(d[:-1], d[1:]) + tiny(e) / eps(e), e <= noise

    (d, _, ut, vt), _, converged = deflation.iterate(state, negligible, _sweep, pairs=False)
    return transpose(ut) * phase(d), abs(d), transpose(vt), converged


def by_bidiagonal(a: Array, vectors: bool) -> tuple[Array, Array, Array, Array]:
    """U, S in no order, and V of a square matrix; and which lanes converged.

    Without ``vectors``, U and V have no rows.
    """
    n, (left, right) = len(a), _bidiagonalize(a)
    if thresholds.is_large(n, n):
        u, s, v, converged = bidiagonal_svd(left.beta, right.beta, vectors)
    else:
        u, s, v, converged = _golub_kahan(left.beta, right.beta, eye(n * vectors, n, a.real))
    if vectors:
        u, v = multiply_q(left, u.astype(a.dtype)), multiply_q(right, v.astype(a.dtype))
    return u, s, v, converged
