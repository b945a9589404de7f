"""The public least-squares functions."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._core import arguments
from jaxqr._core.operation import Operation
from jaxqr._core.scaling import squared
from jaxqr._lstsq.derivatives import LSTSQ_RULE
from jaxqr._lstsq.problem import Data
from jaxqr._lstsq.solvers import least_squares


class LstsqResult(NamedTuple):
    x: Array
    residuals: Array
    rank: Array


def lstsq(a: ArrayLike, b: ArrayLike) -> LstsqResult:
    """The shortest x that minimises ‖A x − b‖, for A of full rank."""
    a = arguments.matrix("a", a)
    b, vector = arguments.columns("b", b, a.shape[-2], f"`a` has shape {a.shape}")
    result = _lstsq(a, b)
    return (
        LstsqResult(result.x[..., 0], result.residuals[..., 0], result.rank) if vector else result
    )


@arguments.compiled()
def _lstsq(a: Array, b: Array) -> LstsqResult:
    solve = Operation(
        lambda *args: least_squares(*args)[:3], LSTSQ_RULE, least_squares, (1, (0, 1))
    )

    def one(a: Array, b: Array) -> LstsqResult:
        if a.size == 0:
            x = jnp.zeros((a.shape[1], b.shape[1]), a.dtype)
            return LstsqResult(x, squared(b).sum(0), jnp.int32(0))
        return LstsqResult(*solve(Data(a, b, None, None), None))

    return arguments.apply(one, {"a": a, "b": b})
