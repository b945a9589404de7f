"""Reduction to Hessenberg form by reflectors. A Hermitian matrix comes out tridiagonal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import eye, index, pad, steps, take, triu
from jaxqr._lanes.products import matvec, vecmat
from jaxqr._lanes.sums import total
from jaxqr._qr.householder import multiply_q, signs
from jaxqr._qr.reflectors import Reflector, reflector


def reduce_to_hessenberg(a: Array, vectors: bool = True) -> tuple[Array, Array]:
    """H and Q with A = Q H Qᴴ. The subdiagonal of H is ≥ 0, and Q leaves e₁ alone.

    Without ``vectors``, Q has no rows. Whatever is done to it afterwards then costs nothing.
    """
    n = len(a)
    if n == 1:
        return a, eye(n * vectors, n, a)

    def step(a: Array, j: Array) -> tuple[Array, Reflector]:
        h = reflector(take(a, j, 1), j + 1)
        # Hᴴ A H = A − v·left − right·vᴴ
        left = stored(h.tau.conj() * vecmat(h.v.conj(), a))
        right = stored(h.tau * (matvec(a, h.v) - stored(total(left * h.v)) * h.v))
        return a - h.v[:, None] * left - right[:, None] * h.v.conj(), h

    a, hs = lax.scan(step, a, steps(n - 1))
    flips = jnp.concatenate([jnp.ones_like(hs.beta[:1]), signs(hs.beta)])
    flips = lax.scan(lambda product, sign: (product * sign,) * 2, flips[0], flips)[1]
    subdiagonal = index(a, 0) == index(a, 1) + 1
    h = jnp.where(subdiagonal, pad(abs(hs.beta), 0, 1), flips[:, None] * triu(a) * flips)
    return h, multiply_q(hs, eye(n, n, a) * flips) if vectors else a[:0]
