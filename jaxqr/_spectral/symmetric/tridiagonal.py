"""Reduction to real tridiagonal form, and the QR algorithm on it (Golub and Van Loan, 8.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import diagonal, excerpt, joined, pad, put, ranges, transpose
from jaxqr._lanes.scaling import eps, tiny
from jaxqr._lanes.sums import largest, pick, total
from jaxqr._lanes.updates import Matrix, reduce_in_steps
from jaxqr._qr.reflectors import Reflector, reflector
from jaxqr._qr.rotations import Rotation, rotation
from jaxqr._spectral import deflation
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block
from jaxqr._target.fusion import stored
from jaxqr._target.thresholds import reduction_stages


class _State(NamedTuple):
    """``e[k]`` couples rows k − 1 and k, and is padded with a zero at each end."""

    d: Array
    e: Array
    zt: Array


def _sweep(state: _State, block: Block) -> _State:
    coupling = pick(state.e, block.last)
    above, corner = pick(state.d, jnp.maximum(block.last - 1, 0)), pick(state.d, block.last)
    shift = stored(Pair(above, coupling, coupling, corner).wilkinson_shift())

    def step(k: Array, carry: tuple) -> tuple[tuple, list[Rotation]]:
        d, e, bulge = carry
        (a, b), (before, between, after) = excerpt(d, k, 2), excerpt(e, k, 3)
        starts, active = k == block.first, block.holds(k)
        g = rotation(jnp.where(starts, a - shift, before), jnp.where(starts, between, bulge))
        g = g.only(active)
        t = g.s * (b - a) + 2 * g.c * between
        d = put(d, jnp.stack([a + g.s * t, b - g.s * t]), k)
        before = jnp.where(starts, before, g(before, bulge)[0])
        e = put(e, jnp.stack([before, g.c * t - between, g.c * after]), k)
        return (d, e, g.s * after), [g]

    (d, e, _), (zt,) = block.chase_rotations(step, (*state[:2], jnp.zeros_like(shift)), [state.zt])
    return _State(d, e, zt)


def diagonalize_tridiagonal(d: Array, e: Array, q: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, in no order, Q times the eigenvectors, and which lanes converged."""
    noise = eps(d) * jnp.maximum(largest(abs(d)), largest(abs(e)))

    def negligible(state: _State) -> tuple[Array, Array]:
        e, roots = abs(state.e[1:-1]), stored(jnp.sqrt(abs(state.d)))
        return e <= eps(e) * roots[:-1] * roots[1:] + tiny(e) / eps(e), e <= noise

    start = _State(d, pad(e, 1, 1), transpose(q))
    end, _, converged = deflation.iterate(start, negligible, _sweep, pairs=False)
    return end.d, transpose(end.zt), converged


def tridiagonalize(a: Array) -> tuple[Array, Reflector]:
    """For Hermitian A: the diagonal, and the reflectors, whose β are the entries beside it."""

    def step(a: Matrix, j: Array) -> tuple[Matrix, Reflector]:
        h = reflector(a.row(j).conj(), j + 1)
        # Hᴴ A H = A − v wᴴ − w vᴴ
        w = stored(h.tau * a.vecmat(h.v.conj()).conj())
        w = stored(w - stored(h.tau * total(w.conj() * h.v) / 2) * h.v)
        return a.minus((h.v, w.conj()), (w, h.v.conj())), h

    parts = []
    for first, last in ranges(len(a) - 1, reduction_stages(len(a))):
        a, hs = reduce_in_steps(step, a, last - first)
        parts.append((diagonal(a).real[: last - first], hs._replace(v=pad(hs.v, first, 0, 1))))
        a = a[last - first :, last - first :]
    d, hs = joined(parts)
    return jnp.concatenate([d, a[0].real]), hs
