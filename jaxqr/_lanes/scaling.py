"""Exact scaling by powers of two, and the norms built on it."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqr._lanes.sums import largest, reduce, total
from jaxqr._target import backend
from jaxqr._target.floats import in_format, leading_bits, leading_type, limit, reinterpret
from jaxqr._target.fusion import stored_unless_tiny

# Binary orders of magnitude kept free below overflow, for sums over a column.
_HEADROOM = 24


def eps(x: Array) -> float:
    return limit(x.dtype, lambda f: f.eps)


def tiny(x: Array) -> float:
    """The smallest normal number. A smaller one is zero on the CPU, and lacks digits on a GPU."""
    return limit(x.dtype, lambda f: f.tiny)


def magnitude(x: Array) -> Array:
    """Within √2 of ``abs(x)``, with no square root and no overflow."""
    return jnp.maximum(abs(x.real), abs(x.imag)) if jnp.iscomplexobj(x) else abs(x)


def squared(x: Array) -> Array:
    """``abs(x)²``, smooth at zero."""
    return x.real * x.real + x.imag * x.imag if jnp.iscomplexobj(x) else x * x


def divide(x: Array, real: Array) -> Array:
    """``x`` over a real array, sparing a complex ``x`` the general complex division."""
    return lax.complex(x.real / real, x.imag / real) if jnp.iscomplexobj(x) else x / real


def nonzero(x: Array) -> Array:
    """``x`` with ones in place of zeros: a safe divisor."""
    return jnp.where(x == 0, 1, x)


def exponent(size: Array) -> Array:
    """⌊log₂ size⌋, clamped so that 2 to plus or minus that power is normal; 0 for zero."""

    def read() -> Array:
        info, bits = jnp.finfo(leading_type(size.dtype)), leading_bits(lax.stop_gradient(size))
        biased = (bits >> info.nmant) & (2 * info.maxexp - 1)  # a NaN may have either sign
        e = jnp.clip(biased - (info.maxexp - 1), info.minexp, -info.minexp)
        return jnp.where(size == 0, 0, e).astype(f"i{size.dtype.itemsize}")

    return in_format(size.dtype, read)


def power_of_two(e: Array, dtype: DTypeLike) -> Array:
    """2ᵉ as the real type that goes with ``dtype``, clamped to the normal range."""

    def build() -> Array:
        info = jnp.finfo(leading_type(dtype))
        biased = jnp.clip(e, info.minexp, info.maxexp - 1) + (info.maxexp - 1)
        power = reinterpret(biased.astype(f"int{info.bits}") << info.nmant)
        return power.astype(jnp.finfo(dtype).dtype)

    return in_format(dtype, build)


def ldexp(x: Array, e: Array) -> Array:
    """x·2ᵉ in two steps, since 2ᵉ itself may be out of range when the product is not."""
    half = e >> 1
    x = jnp.where(half == 0, x, x * power_of_two(half, x.dtype))  # else XLA would join the steps
    return x * power_of_two(e - half, x.dtype)


def scaled(x: Array, e: Array) -> Array:
    """x·2ᵉ, for ``e`` that is plus or minus the result of `exponent`."""
    return x * stored_unless_tiny(power_of_two(e, x.dtype))


def _largest_entry(x: Array, core: int, axis: int = 0) -> Array:
    return largest(magnitude(x) if jnp.iscomplexobj(x) else x, core, axis)


def column_sizes(a: Array) -> Array:
    """The largest magnitude in each column; not finite if the column is not."""
    return stored_unless_tiny(_largest_entry(a, core=2))


def row_sizes(a: Array) -> Array:
    """The largest magnitude in each row; not finite if the row is not."""
    return stored_unless_tiny(_largest_entry(a, core=2, axis=1))


def unit_exponent(a: Array) -> Array:
    """The exponent of the largest entry of a matrix."""
    return exponent(largest(column_sizes(lax.stop_gradient(a))))


def all_finite(sizes: Array) -> Array:
    """Whether the matrix with these `column_sizes` is finite."""
    return jnp.isfinite(largest(sizes))


def is_finite(*matrices: Array) -> Array:
    return functools.reduce(jnp.logical_and, (all_finite(column_sizes(a)) for a in matrices))


def safe_exponents(sizes: Array) -> Array:
    """Exponents that raise small sizes to 1, and lower large ones only as far as is needed.

    Lowering them to 1 as well would flush the smallest entries to zero.
    """
    e = exponent(sizes)
    return e - jnp.clip(e, 0, limit(sizes.dtype, lambda f: f.maxexp - _HEADROOM))


def at_safe_scale(a: Array) -> tuple[Array, Array, Array]:
    """Divide each column of A by a safe 2ᵉ. Returns that matrix, e, and whether A is finite."""
    sizes = column_sizes(a)
    e = safe_exponents(sizes)
    return scaled(a, -e), e, all_finite(sizes)


def in_range(squares: Array) -> Array:
    """Whether columns with these squared lengths can do without scaling.

    Their products and the inverses of those then stay normal, even when magnified by 1/eps².
    """
    least = limit(squares.dtype, lambda f: 16 * max(1 / f.root_of_overflow, f.tiny / f.eps**2))
    return (squares < limit(squares.dtype, lambda f: f.root_of_overflow / 16)) & (squares > least)


def to_unit(x: Array, core: int = 1) -> Array:
    """The power of two that brings the largest entry of a vector, or of each column, near 1.

    This is ``power_of_two(-exponent(size))`` in fewer operations, as it runs in inner loops.
    """
    size = _largest_entry(x, core)

    def build() -> Array:
        info = jnp.finfo(leading_type(size.dtype))
        biased, twice = leading_bits(size) >> info.nmant, 2 * info.maxexp - 2
        return reinterpret(jnp.maximum(twice - biased, 1) << info.nmant).astype(size.dtype)

    return stored_unless_tiny(in_format(size.dtype, build))


@backend.inlined("core")
def norm(x: Array, core: int = 1) -> Array:
    """The 2-norm of a vector, or with ``core=2`` of each column, safe at any scale."""
    factor = to_unit(x, core)
    factors = [jnp.broadcast_to(factor, x.shape)]
    squares = reduce(x, 0, x.shape[core:], term=lambda x, f: squared(x * f), others=factors)
    return stored_unless_tiny(jnp.sqrt(squares) / factor)


def normalized(x: Array, core: int = 1) -> Array:
    """A vector, or with ``core=2`` each column, scaled to unit length unless it is zero."""
    x = x * to_unit(x, core)
    return divide(x, nonzero(jnp.sqrt(total(squared(x), core))))


def squared_lengths(a: Array) -> Array:
    """The squared norm of each column, for a matrix that is already scaled."""
    return stored_unless_tiny(reduce(a, 0, a.shape[2:], term=squared))


def real_inner(x: Array, y: Array) -> Array:
    """Re xᴴy, column by column."""
    return total((x.conj() * y).real, core=2)


def phase(x: Array) -> Array:
    """``x / abs(x)``, and 1 at zero."""
    if not jnp.iscomplexobj(x):
        return jnp.where(x < 0, -1, 1).astype(x.dtype)
    x = nonzero(x * power_of_two(-exponent(magnitude(x)), x.dtype))
    return divide(x, jnp.sqrt(squared(x)))


def frobenius(a: Array) -> Array:
    """The Frobenius norm of a matrix that is already scaled; infinite if its square overflows."""
    return jnp.sqrt(total(squared_lengths(a)))
