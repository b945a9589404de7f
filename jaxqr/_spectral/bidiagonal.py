"""The Golub-Kahan SVD: reflect to bidiagonal form B, then implicit QR steps on BᵀB."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import excerpt, eye, index, pad, put, steps, take, transpose
from jaxqr._lanes.products import vecmat
from jaxqr._lanes.scaling import eps, nonzero, phase, tiny
from jaxqr._lanes.sums import largest, least, pick
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.reflectors import Reflector, reflect, reflector
from jaxqr._qr.rotations import rotation
from jaxqr._spectral import deflation
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block


class _State(NamedTuple):
    """B has diagonal ``d``; ``e[k]`` is above ``d[k]``, with a zero at each end. A = U B Vᴴ."""

    d: Array
    e: Array
    ut: Array
    vt: Array


def _bidiagonalize(a: Array, vectors: bool) -> _State:
    """For square A. The last reflector from the right has nothing to fold, and is dropped."""
    n = len(a)

    def step(a: Array, j: Array) -> tuple[Array, tuple[Reflector, Reflector]]:
        left = reflector(take(a, j, 1), j)
        a = a - left.v[:, None] * (left.tau.conj() * vecmat(left.v.conj(), a))
        right = reflector(take(a, j).conj(), j + 1)
        return reflect(right._replace(v=right.v.conj()), a), (left, right)

    sides: tuple[Reflector, Reflector] = lax.scan(step, a, steps(n))[1]
    left, right = sides
    right = Reflector(*(x[:-1] for x in right))
    u, v = (multiply_q(hs, eye(n, n, a)) if vectors else a[:0] for hs in (left, right))
    return _State(left.beta, pad(right.beta, 1, 1), transpose(u), transpose(v))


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


def golub_kahan(a: Array, vectors: bool) -> tuple[Array, Array, Array, Array]:
    """U, S in no order, and V of a square matrix; and which lanes converged.

    Without ``vectors``, U and V have no rows.
    """
    state = _bidiagonalize(a, vectors)
    noise = eps(a) * jnp.maximum(largest(abs(state.d)), largest(abs(state.e)))

    def negligible(state: _State) -> tuple[Array, Array]:
        e, d = abs(state.e[1:-1]), abs(state.d)
        return e <= eps(e) * jnp.minimum(d[:-1], d[1:]) + tiny(e) / eps(e), e <= noise

    (d, _, ut, vt), _, converged = deflation.iterate(state, negligible, _sweep, pairs=False)
    return transpose(ut) * phase(d), abs(d), transpose(vt), converged
