"""The polar decomposition A = U P, from the SVD."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, eye, hermitian_part
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change, reciprocal
from jaxqr._spectral.singular.operations import svd
from jaxqr._transform.operation import Operation


def _polar(a: Array, w: Array, s: Array, vh: Array, order: int) -> tuple[Array, Array]:
    """For tall or square A = W S Vᴴ, in the basis V: A = W M + N and U = W X + Y, with N, Y ⟂ W.

    U is fixed by UᴴU = I, by H = UᴴA being Hermitian, and by N = Y H. Each step solves for the
    defects in these, with the equations linearised at X = I, and gains one order.
    """
    v, identity, tall = adjoint(vh), eye(len(s), len(s), a), len(a) > len(s)
    u, p = w, v * s
    if order:
        moved = matmul(change(a), v)
        d = inner(w, moved)
        m, n = identity * s + d, moved - matmul(w, d)
        x, y, h, defect = identity, jnp.zeros_like(n), m, jnp.zeros_like(m)
        over_sums = reciprocal(s / 2 + s[:, None] / 2, 0) / 2
        for _ in range(order):
            x += (h - adjoint(h) + defect * s) * over_sums
            if tall:
                y += (n - matmul(y, h)) * reciprocal(s, 0)
            h, defect = inner(x, m), identity - inner(x, x)
            if tall:
                h, defect = h + inner(y, n), defect - inner(y, y)
        u, p = matmul(w, x) + y, matmul(v, h)
    return matmul(u, vh), hermitian_part(matmul(p, vh))


_polar_op = Operation(_polar, lambda a, *_, order: (a, jnp.zeros((a.shape[1],) * 2, a.dtype)))


def polar(a: Array) -> Sequence[Array]:
    if len(a) >= a.shape[1]:
        return _polar_op(a, *svd(lax.stop_gradient(a)), order=0)
    uh, p = polar(adjoint(a))
    dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return adjoint(uh), hermitian_part(dot(dot(uh, p), adjoint(uh)))
