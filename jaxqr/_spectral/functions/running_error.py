"""How much rounding error a caller's function makes, estimated operation by operation.

The size of a result does not tell: log(1 + x) at x = 10⁻⁸ is tiny, but has the error of a number
near 1. So the function is traced, and each operation passes on the errors of its operands and adds
one rounding of its own. This is Wilkinson's running error analysis.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, primitives

from jaxqr._lanes.scaling import eps, magnitude
from jaxqr._lanes.sums import combined

# A value and its error. That is None for a constant, which rounds alike at every x.
Rounded = tuple[Any, Array | None]


def _apply(equation: JaxprEqn, operands: Sequence[Rounded]) -> list[Rounded]:
    """The results of one operation. A call is followed inside; a loop counts as one."""
    if equation.primitive is primitives.jit_p:
        return _run(equation.params["jaxpr"], operands)
    if "call_jaxpr" in equation.params:  # it has a derivative rule, and perhaps none without it
        with contextlib.suppress(NotImplementedError, ValueError):
            return _run(equation.params["call_jaxpr"], operands)
    values, primitive = [value for value, _ in operands], equation.primitive

    def operation(*args: Any) -> list[Array]:
        with equation.ctx.manager:
            results = primitive.bind(*args, **primitive.get_bind_params(equation.params))
        return results if primitive.multiple_results else [results]

    def passed_on(i: int, error: Array) -> list[Array]:
        tangent = lax.complex(error, error) if jnp.iscomplexobj(values[i]) else error
        return jax.jvp(
            lambda x: operation(*values[:i], x, *values[i + 1 :]), (values[i],), (tangent,)
        )[1]

    inherited = [passed_on(i, error) for i, (_, error) in enumerate(operands) if error is not None]
    return [
        (y, combined([eps(y) * magnitude(y), *map(magnitude, errors)]))
        if errors and jnp.issubdtype(y.dtype, jnp.inexact)
        else (y, None)
        for y, *errors in zip(operation(*values), *inherited, strict=True)
    ]


def _run(jaxpr: Any, inputs: Sequence[Rounded]) -> list[Rounded]:
    """The outputs of a closed jaxpr."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, constant in zip(jaxpr.constvars, jaxpr.consts, strict=True):
        known[name] = lax.stop_gradient(constant), None

    def read(names: Sequence[Any]) -> list[Rounded]:
        return [(name.val, None) if isinstance(name, Literal) else known[name] for name in names]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def rounding_error(f: Callable[[Array], Array], x: Array) -> Array:
    """About how far off ``f(x)`` is, for an elementwise f. It is finite wherever f(x) is."""
    x = lax.stop_gradient(x)
    ((y, error),) = _run(jax.make_jaxpr(f)(x), [(x, eps(x) * abs(x))])
    least = eps(x) * magnitude(y)
    return least if error is None else jnp.where(jnp.isfinite(error), error, least)
