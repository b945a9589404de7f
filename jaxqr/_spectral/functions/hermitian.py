"""f(A) for a Hermitian matrix, from its eigenvalues and eigenvectors."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.elementwise import elementwise
from jaxqr._lanes.indexing import hermitian_part
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import eps
from jaxqr._lanes.sums import combined, largest, reduce
from jaxqr._spectral.functions.differences import Function, divided_differences
from jaxqr._spectral.symmetric.eigh import eigh
from jaxqr._target.fusion import stored
from jaxqr._transform.foreign import Routine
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


_function_op = Operation(
    _function, lambda a, values, *_, f, order: [a + values.astype(_result_dtype(f, values.dtype))]
)


def matrix_function(a: Array, constants: Sequence[Array], f: Any, kernel: Routine | None) -> Array:
    """f(A) for one matrix. ``f`` is a jaxpr, which reads ``constants``."""
    return _function_op(a, *eigh(lax.stop_gradient(a), kernel=kernel), constants, f=f, order=0)[0]
