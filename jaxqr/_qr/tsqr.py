"""Tall-skinny QR: Householder on blocks of rows, then on their stacked triangles, and so on.

The tree is walked as a queue, so one loop serves any number of levels. Each step takes a block from
the front, and puts its triangle at the back. No sum is longer than a block, so rounding errors grow
only with the depth of the tree (Demmel, Grigori, Hoemmen and Langou, 2012).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, pad, put, steps, triu, window
from jaxqr._qr.householder import householder, multiply_q, signs, triangularize
from jaxqr._qr.reflectors import Reflector
from jaxqr._target import policy, thresholds


class _Queue(NamedTuple):
    """The rows in a block, the number of steps, and the zero rows that make those come out even.

    The zero rows go at the end of the first block, where no reflector can reach them.
    """

    block: int
    steps: int
    padding: int

    @classmethod
    def of(cls, m: int, n: int) -> "_Queue":
        triangles = max(2, min(max(policy.tsqr_block_rows() // n, 8), m // (2 * n)))
        removed = (triangles - 1) * n  # the rows by which each step shortens the queue
        return cls(triangles * n, -(-(m - n) // removed), (n - m) % removed)


def _reduce(a: Array, n: int) -> tuple[Reflector, Array]:
    block, count, padding = _Queue.of(len(a), n)
    back = len(a) + padding
    queue = jnp.concatenate(
        [pad(a[: block - padding], 0, padding), pad(a[block - padding :], 0, count * n)]
    )

    def step(queue: Array, i: Array) -> tuple[Array, Reflector]:
        hs, rows = triangularize(window(queue, i * block, block), n, n > thresholds.LARGE_SIDE)
        return put(queue, rows, back + i * n), hs

    queue, hs = lax.scan(step, queue, steps(count))
    return hs, queue[-n:]


def tsqr_rows(a: Array, n: int) -> Array:
    """The top n rows of Qᴴ A, where Q triangularises the first n columns."""
    return _reduce(a, n)[1]


def tsqr(a: Array) -> tuple[Array, Array]:
    m, n = a.shape[:2]
    if m <= n:
        return householder(a)
    block, count, padding = _Queue.of(m, n)
    hs, r = _reduce(a, n)
    sign = signs(hs.beta[-1])[:, None]

    def step(queue: Array, item: tuple[Array, Reflector]) -> tuple[Array, None]:
        i, hs = item
        return put(queue, multiply_q(hs, window(queue, m + padding + i * n, n)), i * block), None

    root = pad(sign * eye(n, n, a), count * block, 0)
    queue, _ = lax.scan(step, root, (steps(count), hs), reverse=True)
    return jnp.concatenate([queue[: block - padding], queue[block : m + padding]]), triu(sign * r)
