"""The QR algorithm as the textbook first states it: A − cI = Q R, then A ← R Q + cI."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless, repeat, select
from jaxqr._lanes.indexing import eye, index, pad, transpose, tril, triu
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, magnitude, norm, scaled
from jaxqr._lanes.sums import largest, pick, some
from jaxqr._qr.householder import householder
from jaxqr._spectral.blocks import Pair, standardize
from jaxqr._spectral.conventions import prepare
from jaxqr._spectral.schur.forms import standard_schur

SHIFTS = ("none", "rayleigh", "wilkinson")


def _structure(t: Array, noise: Array) -> tuple[Array, Array]:
    """The last row not yet in Schur form, or 0; and where the finished 2 by 2 blocks are."""
    large = magnitude(tril(t, -1)) > noise
    coupled = magnitude(Pair.along_diagonal(t).c) > noise
    tops = jnp.zeros_like(coupled)
    if not jnp.iscomplexobj(t):
        clear = ~some(transpose(large & (index(t, 0) > index(t, 1) + 1)), core=2)
        tops = coupled & (Pair.along_diagonal(t).discriminant()[0] < 0) & ~pad(coupled, 1, -1)
        tops &= clear[:-1] & clear[1:]
    unfinished = some(transpose(large), core=2) & ~pad(tops, 1, 0)
    return largest(jnp.where(unfinished, index(unfinished), 0)), tops


class _State(NamedTuple):
    t: Array
    z: Array
    iterations: Array
    last: Array


def qr_iteration(
    a: Array, tol: Array | None, max_iterations: Array, shift: str, deflate: bool
) -> tuple[Array, ...]:
    n = len(a)
    a, e, finite = prepare(a)
    identity, count = eye(n, n, a), jnp.zeros(a.shape[2:], jnp.int32)
    if n == 1:
        return *nan_unless(finite, (scaled(a, e), identity)), count, finite
    noise = (2 * eps(a) if tol is None else tol) * norm(norm(a, core=2))

    def running(state: _State) -> Array:
        return (state.last > 0) & (state.iterations < max_iterations)

    def step(_: Array, state: _State) -> _State:
        t, last = state.t, jnp.maximum(state.last, 1) if deflate else count + (n - 1)
        corner = Pair(*(pick(x, last - 1) for x in Pair.along_diagonal(t)))
        c = corner.wilkinson_shift() if shift == "wilkinson" else corner.d * (shift == "rayleigh")
        rows, columns = index(t, 0) <= last, index(t, 1) <= last
        q, r = householder(jnp.where(rows & columns, t - c * identity, identity))
        beside = jnp.where(rows, inner(q, t), jnp.where(columns, 0, t))
        t = jnp.where(rows & columns, matmul(r, q) + c * identity, beside)
        return _State(t, matmul(state.z, q), state.iterations + 1, _structure(t, noise)[0])

    start = _State(a, identity, count, _structure(a, noise)[0])
    t, z, iterations, last = repeat(step, start, running, jnp.iinfo(jnp.int32).max)
    converged = finite & (last == 0) & (noise >= 0)
    tidy = (triu(t), z) if jnp.iscomplexobj(t) else standardize(t, z, _structure(t, noise)[1])
    t, z = select(converged, standard_schur(*tidy), (t, z))
    return *nan_unless(finite, (scaled(t, e), z)), iterations, converged
