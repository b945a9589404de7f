"""Reduction by reflectors to Hessenberg form, which for a Hermitian matrix is tridiagonal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import diagonal, eye, joined, pad, ranges, subdiagonal, triu
from jaxqr._lanes.sums import total
from jaxqr._lanes.thresholds import reduction_stages
from jaxqr._lanes.updates import Matrix, reduce_in_steps
from jaxqr._qr.householder import multiply_q, signs
from jaxqr._qr.reflectors import Reflector, reflector


def reduce_to_hessenberg(a: Array, vectors: bool = True) -> tuple[Array, Array]:
    """H and Q with A = Q H Qᴴ. The subdiagonal of H is ≥ 0, and Q leaves e₁ alone.

    Without ``vectors``, Q has no rows. Whatever is done to it afterwards then costs nothing.
    """
    n = len(a)
    if n == 1:
        return a, eye(n * vectors, n, a)

    def step(a: Matrix, j: Array) -> tuple[Matrix, Reflector]:
        h = reflector(a.column(j), j + 1)
        # Hᴴ A H = A − v·left − right·vᴴ
        left = stored(h.tau.conj() * a.vecmat(h.v.conj()))
        right = stored(h.tau * (a.matvec(h.v) - stored(total(left * h.v)) * h.v))
        return a.minus((h.v, left), (right, h.v.conj())), h

    a, hs = reduce_in_steps(step, a, n - 1)
    flips = jnp.concatenate([jnp.ones_like(hs.beta[:1]), signs(hs.beta)])
    flips = lax.scan(lambda product, sign: (product * sign,) * 2, flips[0], flips)[1]
    h = jnp.where(subdiagonal(a), pad(abs(hs.beta), 0, 1), flips[:, None] * triu(a) * flips)
    return h, multiply_q(hs, eye(n, n, a) * flips) if vectors else a[:0]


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
