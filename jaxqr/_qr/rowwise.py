"""Householder QR that keeps the digits of every row, however much lighter it is than others.

It pivots on columns and on rows (Powell and Reid, 1969; Cox and Higham, 1998). An entry that
cancels down to its own rounding error is set to zero: if heavy rows are dependent, what is left of
them would otherwise outweigh the light ones (after Hough and Vavasis, 1997). For that to be all
that is lost, a column takes two reflections: one among its heavy entries, then one with the rest.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import index, steps, transpose
from jaxqr._lanes.permutations import places, unpermute
from jaxqr._lanes.products import matvec
from jaxqr._lanes.scaling import divide, eps, magnitude, nonzero, norm, phase
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import argmax, largest, pick, some, total
from jaxqr._target.fusion import stored

# An entry is rounding error if it is within this many eps of the largest term that went into it.
CANCELLED = 64


def sharded_norms(a: Array, shards: Shards) -> Array:
    norms = norm(a, core=2)
    return norms if shards == WHOLE else norm(shards.stack(norms[None]), core=2)


def _largest_row(sizes: Array, shards: Shards) -> Array:
    if shards == WHOLE:
        return argmax(sizes)
    device = argmax(shards.stack(largest(sizes)[None]))
    return pick(shards.stack(argmax(sizes)[None]), device) + device * len(sizes)


def rowwise_qr(
    a: Array, n: int, count: int, remainder: Array, shards: Shards
) -> tuple[Array, Array, Array]:
    """``count`` steps on [A B], where A has n columns. The rows may be sharded.

    An independent column may cancel in every row, down to the share ``remainder`` of its size. So
    only what is well below that counts as rounding error.

    Returns the columns of [Q, B − Q QᴴB] as rows; [R, QᴴB]; and the pivot columns. Nothing is
    swapped: a finished row or column is set to zero, and the columns of R are where A has them.
    """
    rows = index(a[:, 0]) + shards.first_row(len(a))

    def reflect(u: Array, columns: Array) -> Array:
        return stored(shards.sum(matvec(columns, u.conj())))[:, None] * u

    def step(state: tuple[Array, Array], final: Array) -> tuple[tuple[Array, Array], Any]:
        columns, peaks = state
        norms = sharded_norms(transpose(columns[:n]), shards)
        j = argmax(norms)
        x = pick(columns, j)
        x = stored(jnp.where(final | (magnitude(x) > noise**0.5 * pick(norms, j)), x, 0))
        length, i = sharded_norms(x[:, None], shards)[0], _largest_row(magnitude(x), shards)
        alpha = shards.sum(total(jnp.where(rows == i, x, 0)))
        u = jnp.where(rows == i, x + phase(alpha) * length, x)  # H = I − u uᴴ, once it is scaled
        u = stored(divide(u, nonzero(jnp.sqrt(length) * jnp.sqrt(length + abs(alpha)))))
        moved = reflect(u, columns)
        columns, peaks = columns - moved, jnp.maximum(peaks, magnitude(moved))
        i, j = (jnp.where(final & (length > 0), pivot, -1) for pivot in (i, j))
        r = shards.sum(matvec(columns, (rows == i).astype(a.dtype)))
        spent = (rows == i) | (index(columns) == j) | (magnitude(columns) <= noise * peaks)
        return (jnp.where(spent, 0, columns), peaks), (u, (i, r, jnp.maximum(j, 0)))

    noise, columns = jnp.clip(remainder / 32, 4 * eps(a), CANCELLED * eps(a)), transpose(a)
    start = columns, magnitude(columns)
    (rest, _), (us, found) = lax.scan(step, start, steps(2 * count) % 2 == 1)
    done, r, order = (x[1::2] for x in found)
    if count == len(a) and shards == WHOLE:  # the rows that no step finished complete a square Q
        is_left = ~some(done[:, None] == rows, core=2)
        done = jnp.where(
            done < 0, unpermute(rows + 0 * done, places(is_left.astype(jnp.int32))), done
        )
    axes = jnp.concatenate([(rows == done[:, None]).astype(a.dtype), rest[n:]])
    return lax.scan(lambda q, u: (q - reflect(u, q), None), axes, us, reverse=True)[0], r, order
