"""The public QR factorizations."""

import functools
from typing import Literal, NamedTuple, overload

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._core import arguments
from jaxqr._core.operation import Operation
from jaxqr._qr import implicit
from jaxqr._qr.derivatives import qr_rule
from jaxqr._qr.factors import factorize
from jaxqr._qr.householder import householder

MODES = ("reduced", "complete", "r")


class QRResult(NamedTuple):
    Q: Array
    R: Array


@overload
def qr(a: ArrayLike, mode: Literal["reduced", "complete"] = ...) -> QRResult: ...
@overload
def qr(a: ArrayLike, mode: Literal["r"]) -> Array: ...
def qr(a: ArrayLike, mode: str = "reduced") -> QRResult | Array:
    """A = Q R by Householder reflections."""
    arguments.option("mode", mode, MODES)
    return _qr(arguments.matrix("a", a), mode)


@arguments.compiled("mode")
def _qr(a: Array, mode: str) -> QRResult | Array:
    kernel = functools.partial(factorize, householder)

    def one(a: Array) -> QRResult | Array:
        m, n = a.shape
        if a.size == 0:
            k = m if mode == "complete" else 0
            r = jnp.zeros((k, n), a.dtype)
            return r if mode == "r" else QRResult(jnp.eye(m, k, dtype=a.dtype), r)
        if mode == "r":
            rule = qr_rule(r_first=True)
            return Operation(lambda a: kernel(a)[1:], rule, lambda a: kernel(a)[::-1])(a)[0]
        if mode == "complete" and m > n:
            r, *reflectors = implicit.factor(a)
            return QRResult(implicit.complete_q(*reflectors)[0], jnp.pad(r, ((0, m - n), (0, 0))))
        return QRResult(*Operation(kernel, qr_rule())(a))

    return arguments.apply(one, {"a": a})
