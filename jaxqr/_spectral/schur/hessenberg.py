"""Reduction by reflectors to Hessenberg form."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, pad, subdiagonal, triu
from jaxqr._lanes.sums import total
from jaxqr._lanes.updates import Matrix, reduce_in_steps
from jaxqr._qr.householder import multiply_q, signs
from jaxqr._qr.reflectors import Reflector, reflector
from jaxqr._target.fusion import stored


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
