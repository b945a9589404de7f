"""The implicit QR algorithm on a real symmetric tridiagonal matrix (Golub and Van Loan, 8.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import excerpt, pad, put, transpose
from jaxqr._lanes.scaling import eps, tiny
from jaxqr._lanes.sums import largest, pick
from jaxqr._qr.rotations import Rotation, rotation
from jaxqr._spectral import deflation
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block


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
