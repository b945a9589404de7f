"""Givens QR of a dense or banded matrix.

Column j is cleared from the bottom of its band upwards by rotating neighbouring rows. It can start
one stage after column j − 1 and stay two rows below it, so the rotations of a stage touch disjoint
rows and are applied together (Sameh and Kuck, 1978). With p subdiagonals there are
p + n − 1 stages.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import diagonal, eye, index, pad, put, steps, window
from jaxqr._qr.factors import positive_diagonal
from jaxqr._qr.rotations import Rotation, rotation

Stage = Callable[[Array, Array, Any], tuple[Rotation, Any]]


def _run_stages(a: Array, stage: Stage, tops: Array, inputs: Any, pairs: int) -> tuple[Array, Any]:
    """At each stage, rotate ``pairs`` consecutive pairs of rows, from row ``tops[stage]`` on."""
    margin = 2 * pairs  # the first and last stages hang over the ends
    a, tops = pad(a, margin, margin), tops + margin

    # The rows are carried between stages: sliced where used, XLA would copy all of A.
    def step(state: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], Any]:
        (a, rows), (top, next_top, given) = state, item
        upper, lower = rows[::2], rows[1::2]
        g, kept = stage(upper, lower, given)
        rotated = jnp.stack(Rotation(g.c[:, None], g.s[:, None])(upper, lower), axis=1)
        a = put(a, rotated.reshape(rows.shape), top)
        return (a, window(a, next_top, margin)), kept

    first = (a, window(a, tops[0], margin))
    (a, _), kept = lax.scan(step, first, (tops, jnp.roll(tops, -1), inputs))
    return a[margin:-margin], kept


def givens(a: Array, subdiagonals: int | None = None) -> tuple[Array, Array]:
    m, n = a.shape[:2]
    k = min(m, n)
    p = m - 1 if subdiagonals is None else min(subdiagonals, m - 1)
    if p == 0:
        return positive_diagonal(eye(m, k, a), a[:k])

    # At stage t, column j has its entry in row p − t + 2j cleared.
    pairs, t = min(p, k), steps(p + k - 1)
    first_column = jnp.clip(t - p + 1, 0, k - pairs)
    tops = p - t + 2 * first_column - 1

    def clear(upper: Array, lower: Array, when: Any) -> tuple[Rotation, Rotation]:
        t, first = when
        g = rotation(*(diagonal(window(x, first, pairs, 1)) for x in (upper, lower)))
        j = first + index(g.c)
        g = g.only((j <= t) & (t < j + p) & (p - t + 2 * j < m))
        return g, g

    r, rotations = _run_stages(a, clear, tops, (t, first_column), pairs)
    backwards = Rotation(*(x[::-1] for x in rotations.inverse))
    q, _ = _run_stages(eye(m, k, a), lambda _, __, g: (g, None), tops[::-1], backwards, pairs)
    return positive_diagonal(q, r[:k])
