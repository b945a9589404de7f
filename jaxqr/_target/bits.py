"""The bits of a floating-point number as an integer, and back. Neither has a derivative.

A TPU makes float64 out of pairs of float32, so there XLA refuses to reinterpret it. The bits that
the number would have in IEEE format are worked out by arithmetic instead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqr._target.primitives import lowering

_FRACTION, _BIAS, _NOT_FINITE = 52, 1023, 2047
_JUMPS = [1 << i for i in reversed(range(10))]  # their sums reach every exponent


def _counterpart(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{'i' if dtype.kind == 'f' else 'f'}{dtype.itemsize}")


def _natively(x: Array) -> Array:
    return lax.bitcast_convert_type(x, _counterpart(x.dtype))


def _encode(x: Array) -> Array:
    size, e = abs(x), jnp.full_like(x, _BIAS, jnp.int64)
    for jump in _JUMPS:  # bring the size into [1, 2)
        large, small = size >= 2.0**jump, size < 2.0 ** (1 - jump)
        size *= jnp.where(large, 2.0**-jump, jnp.where(small, 2.0**jump, 1))
        e += jnp.where(large, jump, jnp.where(small, -jump, 0))
    bits = (e << _FRACTION) + ((size - 1) * 2.0**_FRACTION).astype(jnp.int64)
    not_finite = (_NOT_FINITE << _FRACTION) + jnp.where(jnp.isnan(x), 1 << _FRACTION - 1, 0)
    bits = jnp.where(x == 0, 0, jnp.where(jnp.isfinite(x), bits, not_finite))
    return jnp.where((x < 0) | (1 / x < 0), bits | -(1 << 63), bits)


def _decode(bits: Array) -> Array:
    biased, fraction = (bits >> _FRACTION) & _NOT_FINITE, bits & ((1 << _FRACTION) - 1)
    size, e = 1 + fraction.astype(jnp.float64) * 2.0**-_FRACTION, biased - _BIAS
    for jump in _JUMPS:
        size *= jnp.where(abs(e) & jump == 0, 1, jnp.where(e > 0, 2.0**jump, 2.0**-jump))
    not_finite = jnp.where(fraction == 0, jnp.inf, jnp.nan)
    size = jnp.where(biased == 0, 0, jnp.where(biased == _NOT_FINITE, not_finite, size))
    return jnp.where(bits < 0, -size, size)


def by_arithmetic(x: Array) -> Array:
    """`reinterpret` for 64 bits. A subnormal number counts as zero, as everywhere in XLA."""
    return _encode(x) if x.dtype.kind == "f" else _decode(x)


_reinterpret_p = Primitive("jaxqr_reinterpret")
_reinterpret_p.def_impl(_natively)
_reinterpret_p.def_abstract_eval(lambda x: x.update(dtype=_counterpart(x.dtype), weak_type=False))
ad.defjvp(_reinterpret_p, None)
batching.defvectorized(_reinterpret_p)
mlir.register_lowering(_reinterpret_p, lowering(_natively))
mlir.register_lowering(_reinterpret_p, lowering(by_arithmetic), platform="tpu")


def reinterpret(x: Array) -> Array:
    """The integer with the bits of a float, or the float with the bits of an integer."""
    return _reinterpret_p.bind(x) if x.dtype.itemsize == 8 else _natively(x)
