"""Arithmetic in twice the working precision, on unevaluated sums of two numbers.

It needs no wider dtype. Only exact products are formed, so it does not matter whether the compiler
fuses a multiplication with an addition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import transpose
from jaxqr._lanes.sums import combined
from jaxqr._target.floats import is_pair, reinterpret


class Doubled(NamedTuple):
    high: Array
    low: Array

    def rounded(self) -> Array:
        return self.high + self.low


def _knuth(a: Array, b: Array) -> Doubled:
    """`two_sum` in arithmetic that rounds correctly (Knuth)."""
    total = a + b
    b_part = total - a
    return Doubled(total, (a - (total - b_part)) + (b - b_part))


def _singles(x: Array) -> tuple[Array, Array, Array]:
    """x as two float32, and what they leave out. On a TPU that is nothing."""
    high = x.astype(jnp.float32)
    low = (x - high).astype(jnp.float32)
    return high, low, (x - high) - low


def two_sum(a: Array, b: Array) -> Doubled:
    """a + b and its rounding error.

    A TPU's float64 is a pair of float32 and is not correctly rounded, so there Knuth's formula is
    applied to the two parts.
    """
    if not is_pair(a.dtype):
        return _knuth(a, b)
    if jnp.iscomplexobj(a):
        return _complex(two_sum(a.real, b.real), two_sum(a.imag, b.imag))
    total = a + b
    highs, lows, rests = zip(*map(_singles, (a, b, -total)), strict=True)
    (left, lost), error = _knuth(*highs[:2]), combined(rests)
    for term in (highs[2], lost, *lows):  # they all but cancel
        left, rounding = _knuth(left, term)
        error += rounding
    return Doubled(total, error + left)


def add(x: Doubled, y: Doubled) -> Doubled:
    high, error = two_sum(x.high, y.high)
    return two_sum(high, error + (x.low + y.low))


def _halves(x: Array) -> tuple[Array, Array]:
    """Two parts of x, each with so few bits that products of them are exact."""
    if is_pair(x.dtype):
        high = x.astype(jnp.float32).astype(x.dtype)
    else:
        high = reinterpret(reinterpret(x) & -(1 << (jnp.finfo(x.dtype).nmant + 2) // 2))
    return high, x - high


def _complex(real: Doubled, imaginary: Doubled) -> Doubled:
    return jax.tree.map(lax.complex, real, imaginary)


def product(a: Array, b: Array) -> Doubled:
    """a·b, entry by entry."""
    if jnp.iscomplexobj(a):
        return add(product(a.real, b), product(a.imag, 1j * b))
    if jnp.iscomplexobj(b):
        return _complex(product(a, b.real), product(a, b.imag))
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    first = two_sum(a_high * b_high, a_high * b_low)
    second = two_sum(first.high, a_low * b_high)
    return Doubled(second.high, (first.low + second.low) + a_low * b_low)


def inner(a: Array, b: Array) -> Doubled:
    """Aᴴ B, one column of B at a time."""

    def column(x: Array) -> Doubled:
        zero = jnp.zeros((), a.dtype)
        return lax.reduce(product(a.conj(), x[:, None]), Doubled(zero, zero), add, (0,))

    return jax.tree.map(transpose, lax.map(column, transpose(b)))
