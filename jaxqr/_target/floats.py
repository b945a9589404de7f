"""The floating-point numbers that will really be used, which their dtype does not tell.

A TPU makes a float64 out of two float32, a number and its rounding error. That has the range of
float32 and about 48 bits, and fewer once the second part underflows. Its bits cannot be read.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqr._target import backend
from jaxqr._target.backend import Result


class Format(NamedTuple):
    """A real number has ``nmant`` bits after its first, and an exponent below ``maxexp``."""

    nmant: int
    maxexp: int

    @property
    def minexp(self) -> int:
        return 2 - self.maxexp

    @property
    def eps(self) -> float:
        return 2.0**-self.nmant

    @property
    def tiny(self) -> float:
        return 2.0**self.minexp

    @property
    def root_of_overflow(self) -> float:
        return 2.0 ** (self.maxexp // 2)


# An operation on pairs is not correctly rounded: a product can be off by 4 units of 2⁻⁴⁸.
PAIR = Format(nmant=45, maxexp=128)


def _is_double(dtype: DTypeLike) -> bool:
    return np.dtype(dtype) in (np.float64, np.complex128)


def is_pair(dtype: DTypeLike) -> bool:
    """Whether this dtype is made of pairs. Outside a kernel, ask within `in_format`."""
    return _is_double(dtype) and backend.is_tpu()


def underflows_gradually(dtype: DTypeLike) -> bool:
    """Whether the smallest numbers lose digits one by one. The CPU flushes them to zero instead."""
    return backend.is_gpu() or is_pair(dtype)


def in_format(dtype: DTypeLike, compute: Callable[[], Result], *platforms: str) -> Result:
    """``compute()``, which depends on how this dtype is stored, and on these platforms."""
    return backend.deferred(compute, *platforms, *["tpu"] * _is_double(dtype))


def limit(dtype: DTypeLike, of: Callable[[Format], float]) -> Any:
    """A number that follows from the `Format` of a dtype. Outside a kernel it may be traced."""
    info = jnp.finfo(dtype)
    return in_format(dtype, lambda: of(PAIR if is_pair(dtype) else Format(info.nmant, info.maxexp)))


def leading_type(dtype: DTypeLike) -> np.dtype:
    """The real dtype, with readable bits, that holds the sign and the exponent of this one."""
    return np.dtype("float32") if is_pair(dtype) else jnp.finfo(dtype).dtype


def leading_bits(x: Array) -> Array:
    """The bits of a real number, or of the first of its pair, as an integer."""
    return reinterpret(x.astype(leading_type(x.dtype)))


def unsigned_bits(x: Array) -> Array:
    """The bits of a float without its sign. A GPU's `abs` would leave a NaN its sign."""
    if backend.is_cpu():
        return reinterpret(lax.abs(x))
    bits = reinterpret(x)
    return bits & jnp.iinfo(bits.dtype).max


def reinterpret(x: Array) -> Array:
    """The integer with the bits of a float, or the float with the bits of an integer."""
    other = f"{'i' if x.dtype.kind == 'f' else 'f'}{x.dtype.itemsize}"
    return lax.bitcast_convert_type(x, np.dtype(other))
