"""Products in lane layout, at full precision on every backend."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxqr._lanes.indexing import index, pad, steps, window, zeros
from jaxqr._lanes.sums import combined, sum_of_products
from jaxqr._target import backend, policy, thresholds
from jaxqr._target.fusion import stored, stored_unless_tiny
from jaxqr._target.primitives import lowering
from jaxqr._target.thresholds import is_short_sum, is_small, is_tall


def _dot(a: Array, b: Array, axis_a: int, axis_b: int, batch: tuple[int, ...]) -> Array:
    dimensions = (((axis_a,), (axis_b,)), (batch, batch))
    with_vector = a.shape[axis_a] in (a.size, b.size)
    is_default = with_vector and policy.needs_default_precision(a.shape[axis_a])
    precision = lax.Precision.DEFAULT if is_default else lax.Precision.HIGHEST
    return lax.dot_general(a, b, dimensions, precision=precision)


def dot(a: Array, b: Array) -> Array:
    """A product of matrices or vectors without lanes, for a loop that takes one in every step."""
    return _dot(a, b, a.ndim - 1, 0, ())


def _terms(a: Array, first: Array, size: int, axis: int = 0) -> Array:
    """``size`` terms of a sum, from ``first``. If fewer are left, zeros go before them."""
    if size > a.shape[axis]:
        return pad(a, size - a.shape[axis], 0, axis)
    start = jnp.minimum(first, a.shape[axis] - size)
    part = window(a, start, size, axis)
    return jnp.where(index(part, axis) >= first - start, part, 0)


def _sum_over_blocks(a: Array, b: Array) -> Array:
    """Aᵀ B for tall matrices, as a sum over blocks of rows, many of them at a time."""
    m, count = len(a), policy.passes_over_rows(max(a.size, b.size))
    size = policy.rows_per_block(m, count, max(a.shape[1], b.shape[1]))
    rows = -(-m // (count * size)) * size

    def part(first: Array) -> Array:
        x, y = (_terms(z, first, rows).reshape(-1, size, z.shape[1]) for z in (a, b))
        return stored(_dot(x, y, 1, 1, (0,))).sum(0)  # fused, the two take three times as long

    return lax.map(part, steps(count) * rows).sum(0)


def _by_real_parts(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    """A complex product as two real ones."""
    if a.size >= b.size:  # only the smaller operand is laid out twice
        parts = [(a.real, a.imag), (b.real, -b.imag)], [(a.real, a.imag), (b.imag, b.real)]
    else:
        parts = [(a.real, -a.imag), (b.real, b.imag)], [(a.imag, a.real), (b.real, b.imag)]
    real, imaginary = (
        _dot(jnp.concatenate(x, axis_a), jnp.concatenate(y, axis_b), axis_a, axis_b, ())
        for x, y in parts
    )
    return lax.complex(real, imaginary)


def _row_by_row(a: Array, b: Array) -> Array:
    """A B, written out. B is kept flat, or XLA would read it transposed and not vectorise."""
    rows = jnp.split(stored(b.ravel()), len(b))
    return stored(combined([a[:, i, None] * row for i, row in enumerate(rows)]))


def _with_vector(matrix: Array, vector: Array, axis: int, long: bool) -> Array:
    """The product of a matrix without lanes and a vector, summed over the matrix's ``axis``.

    XLA's product adds the rows in turn, so a sum over many of them is folded for accuracy.
    """
    if axis == 1:
        return dot(matrix, vector)
    if long or policy.folds_rows(*matrix.shape):
        return sum_of_products(matrix, vector[:, None], 0, ())
    return dot(vector, matrix)


def _is_long(a: Array, b: Array, axis_a: int, axis_b: int) -> bool:
    """Whether this is a sum over the rows of tall matrices."""
    columns = a.shape[1], b.shape[1]
    over_rows = a.ndim == 2 and axis_a == axis_b == 0
    return over_rows and min(columns) > 0 and is_tall(len(a), max(columns))


def _by_shape(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    count, rows, columns = a.shape[axis_a], a.shape[1 - axis_a], b.shape[1 - axis_b]
    lanes, lane_axes = a.shape[2:], tuple(range(2, a.ndim))
    if lanes:
        short = is_short_sum(count, lanes) or is_small(count, max(rows, columns))
    else:
        short = is_short_sum(count, ()) or thresholds.is_tiny_product(rows, count, columns)
    long = _is_long(a, b, axis_a, axis_b)
    short &= is_small(rows, columns) or count <= thresholds.LOW_RANK
    narrow = axis_a == 1 and not lanes and policy.is_narrow_product(rows, count, columns)
    if narrow and not jnp.iscomplexobj(a):
        return _row_by_row(a, b.T if axis_b else b)
    if min(rows, columns) == 1 and not (lanes or short):
        matrix, vector, axis = (b, a, axis_b) if rows == 1 else (a, b, axis_a)
        return _with_vector(matrix, vector.ravel(), axis, long).reshape(rows, columns)
    if short:
        # The summed axis stays where it is, since a transpose would be carried out in memory.
        a, b = jnp.expand_dims(a, 2 - axis_b), jnp.expand_dims(b, 1 - axis_a)
        return sum_of_products(a, b, axis_a + axis_b, lanes)
    if long:
        return _sum_over_blocks(a, b)
    if axis_a == 0 and not lanes and policy.prefers_transposed_product(rows, count, columns):
        return stored(_dot(b, a, axis_b, 0, ())).T
    large = not lanes and thresholds.is_large_product(rows, count, columns)
    if large and jnp.iscomplexobj(a) and a.dtype == b.dtype and policy.prefers_real_products():
        return _by_real_parts(a, b, axis_a, axis_b)
    return jnp.moveaxis(_dot(a, b, axis_a, axis_b, lane_axes), (-2, -1), (0, 1))


@backend.inlined("axis_a", "axis_b")
def summed(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    """Sum over one axis of each of two matrices."""
    return backend.deferred(lambda: _by_shape(a, b, axis_a, axis_b), "cpu")


# JAX would transpose a written-out product into reductions, which take ten times as long, and a
# loop over blocks into many passes. As a primitive, its transposes are products again.
_product_p = Primitive("jaxqr_product")
_product_p.def_impl(summed)
backend.register(_product_p, lowering(summed))


@_product_p.def_abstract_eval
def _product_type(a: ShapedArray, b: ShapedArray, axis_a: int, axis_b: int) -> ShapedArray:
    return a.update(shape=(a.shape[1 - axis_a], b.shape[1 - axis_b], *a.shape[2:]), weak_type=False)


def _a_bar(c: Array, a: Any, b: Array, axis_a: int, axis_b: int) -> Array:
    return _contract(c, b, 1, 1 - axis_b) if axis_a else _contract(b, c, 1 - axis_b, 1)


def _b_bar(c: Array, a: Array, b: Any, axis_a: int, axis_b: int) -> Array:
    return _contract(c, a, 0, 1 - axis_a) if axis_b else _contract(a, c, 1 - axis_a, 0)


def _batch(_: Any, args: Any, dims: Any, **axes: Any) -> tuple[Array, int | None]:
    if all(dim is None for dim in dims):
        return _product_p.bind(*args, **axes), None
    return jax.vmap(functools.partial(summed, **axes), tuple(dims))(*args), 0


ad.defbilinear(_product_p, _a_bar, _b_bar)
batching.fancy_primitive_batchers[_product_p] = _batch


def _contract(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    plain = a.ndim == 2 and not _is_long(a, b, axis_a, axis_b)
    if plain or (a.shape[2:], a.dtype) != (b.shape[2:], b.dtype):
        return summed(a, b, axis_a, axis_b)
    return _product_p.bind(a, b, axis_a=axis_a, axis_b=axis_b)


def matmul(a: Array, b: Array) -> Array:
    """A B."""
    return _contract(a, b, 1, 0)


def inner(a: Array, b: Array) -> Array:
    """Aᴴ B."""
    return _contract(a.conj(), b, 0, 0)


def outer(a: Array, b: Array) -> Array:
    """A Bᴴ."""
    return _contract(a, b.conj(), 1, 1)


def thin_outer(a: Array, b: Array) -> Array:
    """A Bᴴ as the last step of a kernel or a rule. Use `outer` if JAX may differentiate it.

    If A and B have few columns, the product is not stored. Each entry is then computed in the
    caller's layout, which is several times as fast as moving it there.
    """
    if not (backend.is_cpu() and 0 < a.shape[1] <= thresholds.LOW_RANK):
        return outer(a, b)
    a, b = stored(a), stored(b.conj())
    return combined([a[:, i, None] * b[:, i] for i in range(a.shape[1])])


def long_outer(a: Array, b: Array) -> Array:
    """A Bᴴ for reflectors B, accurate even if they are long and their entries alike."""
    m = a.shape[1]
    size = policy.terms_per_product(m, len(b))
    if size >= m:
        return outer(a, b)
    if policy.sums_parts_at_once(len(b)) and a.ndim == 2:
        return _sum_over_blocks(a.T, b.conj().T)

    def add(total: Array, first: Array) -> tuple[Array, None]:
        return total + outer(_terms(a, first, size, 1), _terms(b, first, size, 1)), None

    return lax.scan(add, zeros(len(a), len(b), a), steps(-(-m // size)) * size)[0]


@backend.inlined()
def matvec(a: Array, x: Array) -> Array:
    """A x, with a long sum folded into shorter ones."""
    if x.ndim == 1 and len(x) <= thresholds.WRITTEN_OUT_IN_LANES and not is_small(*a.shape):
        return dot(a, x)
    return sum_of_products(a, x, 1, x.shape[1:])


def vecmat(x: Array, a: Array) -> Array:
    """xᵀ A."""
    return _contract(x[None], a, 1, 0)[0]


def rank_one(u: Array, w: Array) -> Array:
    """u wᵀ, with w computed once and not for each row."""
    return u[:, None] * stored_unless_tiny(w)
