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
from jaxqr._lstsq.substitution import substitute
from jaxqr._qr import implicit
from jaxqr._qr.api import QRFactor, factor_operands


class LstsqResult(NamedTuple):
    x: Array
    residuals: Array
    rank: Array


def lstsq(a: ArrayLike, b: ArrayLike) -> LstsqResult:
    """The shortest x that minimises ‖A x − b‖, for A of full rank."""
    a = arguments.matrix("a", a)
    b, vector = arguments.columns("b", b, a.shape[-2], f"`a` has shape {a.shape}")
    x, residuals, rank = arguments.call(_lstsq, {"a": a, "b": b})
    return (
        LstsqResult(x[..., 0], residuals[..., 0], rank)
        if vector
        else LstsqResult(x, residuals, rank)
    )


def _lstsq(a: Array, b: Array) -> LstsqResult:
    if a.size == 0:
        x = jnp.zeros((a.shape[1], b.shape[1]), a.dtype)
        return LstsqResult(x, squared(b).sum(0), jnp.int32(0))
    solve = Operation(
        lambda *args: least_squares(*args)[:3], LSTSQ_RULE, least_squares, (1, (0, 1))
    )
    return LstsqResult(*solve(Data(a, b, None, None), None))


def qr_solve(factor: QRFactor, b: ArrayLike) -> Array:
    """The least-squares solution of A x = b from ``factor = qr_factor(a)``; NaN if A is singular.

    ``b`` is a vector (m,) or columns (..., m, k). Each column costs O(mn) if A is tall or square.
    The shortest solution for a wide A needs a second factorization, which each call repeats.

    >>> factor = jaxqr.qr_factor(jnp.array([[1.0], [1.0]]))
    >>> print(jaxqr.qr_solve(factor, jnp.array([1.0, 3.0])).round(3))
    [2.]
    """
    matrices, vector = factor_operands(factor, "b", b)
    reals = {
        "factor.signs": arguments.Real(factor.signs, 1),
        "factor.independence": arguments.Real(factor.independence, 0),
    }
    x = arguments.call(_qr_solve, matrices | {"factor.R": factor.R}, reals)
    return x[..., 0] if vector else x


def _qr_solve(v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array) -> Array:
    c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
    if len(r) < r.shape[1] or r.size == 0:
        return _lstsq(r, c).x
    return substitute(r, c, independence)
