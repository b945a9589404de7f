"""Products in lane layout, at full precision on every backend."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import stored
from jaxqr._lanes.indexing import pad
from jaxqr._lanes.sums import add_up, entries
from jaxqr._lanes.thresholds import is_small, is_tall, written_out


def _dot(a: Array, b: Array, axis_a: int, axis_b: int, batch: tuple[int, ...]) -> Array:
    dimensions = (((axis_a,), (axis_b,)), (batch, batch))
    return lax.dot_general(a, b, dimensions, precision=lax.Precision.HIGHEST)


def row_blocks(a: Array, usual: int) -> Array:
    """A split into blocks of about ``usual`` rows. A size that divides the rows saves a copy."""
    sizes = sorted(range(usual // 2 + 1, 2 * usual), key=lambda size: abs(size - usual))
    size = next((size for size in sizes if len(a) % size == 0), usual)
    return pad(a, 0, -len(a) % size).reshape(-1, size, *a.shape[1:])


def _sum_over_blocks(a: Array, b: Array) -> Array:
    a, b = (row_blocks(x, thresholds.SUMMED_ROWS) for x in (a, b))
    return jnp.moveaxis(_dot(a, b, 1, 1, (0, *range(3, a.ndim))).sum(0), (-2, -1), (0, 1))


@functools.partial(jax.jit, static_argnames=("axis_a", "axis_b"))
def _contract(a: Array, b: Array, axis_a: int, axis_b: int) -> Array:
    """Sum over one axis of each of two matrices."""
    lanes = a.shape[2:]
    shape = (a.shape[1 - axis_a], b.shape[1 - axis_b], *lanes)
    lane_axes = tuple(range(2, a.ndim))
    count = a.shape[axis_a]
    if written_out(count, lanes) and (is_small(*shape[:2]) or count <= thresholds.LOW_RANK):
        terms = (
            lax.broadcast_in_dim(x, shape, (0, *lane_axes))
            * lax.broadcast_in_dim(y, shape, (1, *lane_axes))
            for x, y in zip(entries(a, axis_a), entries(b, axis_b), strict=True)
        )
        return stored(add_up(list(terms)))
    if axis_a == axis_b == 0 and min(shape[:2]) and is_tall(count, max(shape[:2])):
        return _sum_over_blocks(a, b)
    return jnp.moveaxis(_dot(a, b, axis_a, axis_b, lane_axes), (-2, -1), (0, 1))


def matmul(a: Array, b: Array) -> Array:
    """A B."""
    return _contract(a, b, 1, 0)


def inner(a: Array, b: Array) -> Array:
    """Aᴴ B."""
    return _contract(a.conj(), b, 0, 0)


def outer(a: Array, b: Array) -> Array:
    """A Bᴴ."""
    return _contract(a, b.conj(), 1, 1)


@jax.jit
def matvec(a: Array, x: Array) -> Array:
    """A x, with a long sum folded into shorter ones.

    Added in turn, many equal terms lose hundreds of eps, enough to hide that columns are dependent.
    """
    if len(x) <= thresholds.WRITTEN_OUT_IN_LANES:
        return _contract(a, x[None], 1, 1)[:, 0]

    def parts(y: Array) -> list[Array]:
        size = y.shape[1] // thresholds.FOLD
        return jnp.split(y, size * np.arange(1, thresholds.FOLD + 1), axis=1)

    *terms, rest = (p * q for p, q in zip(parts(a), parts(x[None]), strict=True))
    sums, rest = stored(add_up(terms)), rest.sum(1)
    while sums.shape[1] > thresholds.FOLD:
        *terms, last = parts(sums)
        sums, rest = stored(add_up(terms)), rest + last.sum(1)
    return stored(sums.sum(1) + rest)


def vecmat(x: Array, a: Array) -> Array:
    """xᵀ A."""
    return _contract(x[None], a, 1, 0)[0]
