"""The polar decomposition A = U P, from the SVD."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, eye, hermitian_part, index, with_diagonal
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change, reciprocal
from jaxqr._lanes.sums import combined
from jaxqr._qr.householder import triangularize
from jaxqr._spectral.singular.operations import svd
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored
from jaxqr._transform.foreign import Routine
from jaxqr._transform.operation import Operation


def _determinant(q: Array) -> Array:
    """That of a real orthogonal matrix: by cofactors if it is tiny, or else from its QR."""
    n = len(q)
    if n > thresholds.COFACTOR_ORDER:
        reflectors, _ = triangularize(q, n)  # n of them, each with determinant −1
        return (-1) ** n * reflectors.beta.prod(0)

    def minor(columns: list[int]) -> Array:
        row = q[n - len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        others = ([k for k in columns if k != j] for j in columns)
        terms = zip(columns, others, strict=True)
        return combined([(-1) ** i * row[j] * minor(rest) for i, (j, rest) in enumerate(terms)])

    return minor(list(range(n)))


def _without_reflection(w: Array, s: Array, vh: Array) -> tuple[Array, Array]:
    """W and S with the same product, and det(W Vᴴ) = 1. The last singular value may change sign."""
    reflects = _determinant(matmul(w, vh)) < 0
    signs = stored(jnp.where(reflects & (index(s) == len(s) - 1), -1, 1).astype(s.dtype))
    return w * signs, s * signs


def _polar(
    a: Array, w: Array, s: Array, vh: Array, proper: bool, order: int
) -> tuple[Array, Array]:
    """For tall or square A = W S Vᴴ, in the basis V: A = W M + N and U = W X + Y, with N, Y ⟂ W.

    U is fixed by UᴴU = I, by H = UᴴA being Hermitian, and by N = Y H. Each step solves for the
    defects in these, with the equations linearised at X = I, and gains one order.
    """
    if proper:
        w, s = _without_reflection(w, s, vh)
    v, identity, tall = adjoint(vh), eye(len(s), len(s), a), len(a) > len(s)
    u, p = w, v * s
    if order:
        moved = matmul(change(a), v)
        d = inner(w, moved)
        m, n = identity * s + d, moved - matmul(w, d)
        x, y, h, defect = identity, jnp.zeros_like(n), m, jnp.zeros_like(m)
        over_sums = reciprocal(s / 2 + s[:, None] / 2, 0) / 2
        shares = with_diagonal(s * over_sums, 0.5)
        if not jnp.iscomplexobj(a):  # H − Hᵀ has no diagonal, so one singular value may be zero
            over_sums = with_diagonal(over_sums, 0)
        for _ in range(order):
            x += (h - adjoint(h)) * over_sums + defect * shares
            if tall:
                y += (n - matmul(y, h)) * reciprocal(s, 0)
            h, defect = inner(x, m), identity - inner(x, x)
            if tall:
                h, defect = h + inner(y, n), defect - inner(y, y)
        u, p = matmul(w, x) + y, matmul(v, h)
    return matmul(u, vh), hermitian_part(matmul(p, vh))


_polar_op = Operation(_polar, lambda a, *_, **options: (a, jnp.zeros((a.shape[1],) * 2, a.dtype)))


def polar(a: Array, proper: bool, kernel: Routine | None) -> Sequence[Array]:
    if len(a) >= a.shape[1]:
        return _polar_op(a, *svd(lax.stop_gradient(a), kernel), proper=proper, order=0)
    uh, p = polar(adjoint(a), proper, kernel)
    dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return adjoint(uh), hermitian_part(dot(dot(uh, p), adjoint(uh)))
