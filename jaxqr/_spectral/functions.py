"""Functions of a matrix that are smooth where its eigenvectors or singular vectors are not.

Each is written as a Taylor expansion about the decomposition of A, which is held fixed. Its terms
never divide by a gap, so its derivatives are right at repeated values, and to any order.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.elementwise import elementwise
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.indexing import adjoint, eye, hermitian_part
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.rounding import change, reciprocal
from jaxqr._lanes.scaling import eps
from jaxqr._lanes.sums import combined, largest, reduce
from jaxqr._spectral import problems
from jaxqr._spectral.differences import Function, divided_differences
from jaxqr._transform.operation import Operation

# An eigenvalue that should be zero may come out as large as this many times √n·eps·‖A‖.
_ROUNDED_ZERO = 4


def _result_dtype(f: Any, real: Any) -> Any:
    is_complex = jnp.issubdtype(f.outvars[0].aval.dtype, jnp.complexfloating)
    return jnp.promote_types(real, jnp.complex64) if is_complex else real


def _term(table: Array, d: Array, k: int) -> Array:
    """Entry (i, j) is the sum of f[λᵢ, λₚ, …, λᵣ, λⱼ] Dᵢₚ ⋯ Dᵣⱼ, with k factors."""
    for i in range(k):
        table *= jnp.expand_dims(d, [j for j in range(k + 1) if j not in (i, i + 1)])
    for _ in range(k - 1):
        table = reduce(table, 1, d.shape[2:])
    return table


def _within_domain(f: Function, values: Array) -> Array:
    """The eigenvalues, with zero for each that is within rounding of zero and makes f NaN."""
    noise = _ROUNDED_ZERO * len(values) ** 0.5 * eps(values) * largest(values)
    return stored(jnp.where((abs(values) <= noise) & jnp.isnan(f(values)), 0, values))


def _function(
    a: Array, values: Array, v: Array, constants: Sequence[Array], f: Any, order: int
) -> tuple[Array]:
    """f(A) = V f(Λ + D) Vᴴ, where D = Vᴴ ΔA V (Daleckii and Krein)."""
    function = elementwise(f, constants, a.ndim - 2, _result_dtype(f, values.dtype))
    first, *tables = divided_differences(function, _within_domain(function, values), order)
    product = v * first
    if order:
        d = hermitian_part(inner(v, matmul(change(a), v)))
        series = combined([_term(t, d, k) for k, t in enumerate(tables, 1)])
        product += matmul(v.astype(series.dtype), series)
    y = outer(product, v.astype(product.dtype))
    return (y if jnp.iscomplexobj(first) else hermitian_part(y),)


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


_function_op = Operation(
    _function, lambda a, values, *_, f, order: [a + values.astype(_result_dtype(f, values.dtype))]
)
_polar_op = Operation(_polar, lambda a, *_, order: (a, jnp.zeros((a.shape[1],) * 2, a.dtype)))


def matrix_function(a: Array, constants: Sequence[Array], f: Any) -> Array:
    """``f`` is a jaxpr, which reads ``constants``."""
    return _function_op(a, *problems.eigh(lax.stop_gradient(a)), constants, f=f, order=0)[0]


def polar(a: Array) -> Sequence[Array]:
    if len(a) >= a.shape[1]:
        return _polar_op(a, *problems.svd(lax.stop_gradient(a)), order=0)
    uh, p = polar(adjoint(a))
    dot = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return adjoint(uh), hermitian_part(dot(dot(uh, p), adjoint(uh)))
