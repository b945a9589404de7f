"""Moving chosen eigenvalues to the top of a Schur form, by swapping neighbouring blocks.

For blocks T₁₁ over T₂₂, solve T₁₁ X − X T₂₂ = −T₁₂. Then [X; I] spans the invariant subspace of
T₂₂, and the Q of its QR factorization swaps them (Bai and Demmel, 1993). Each round swaps every
chosen block that stands below another kind, since no two of those pairs overlap.

The blocks are put in standard form after every swap. In a block with |b| ≫ |c|, the eigenvalues
hang on the last digits of all four entries once it is rotated, which would spoil its next swap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repeat, select
from jaxqr._lanes.indexing import diagonal, eye, index, pad, subdiagonal, with_diagonal
from jaxqr._lanes.permutations import unpermute
from jaxqr._lanes.scaling import column_sizes, eps, nonzero, phase, tiny
from jaxqr._lanes.sums import largest, some, total
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr.householder import triangularize
from jaxqr._qr.rotations import Rotation, rotation
from jaxqr._spectral import blocks
from jaxqr._target.fusion import stored

# A swap may leave this many eps of the largest entry below the blocks, and no more.
MOST_LEFT = 20


class _Swaps(NamedTuple):
    """For each k, whether two blocks swap across rows k and k + 1.

    ``upper`` and ``lower`` say which of those two blocks have two rows.
    """

    here: Array
    upper: Array
    lower: Array

    def places(self) -> Array:
        """Where each row goes."""
        down, up = (self.here.astype(jnp.int32) + two for two in (self.lower, self.upper))
        moves = pad(down, 0, 1) + pad(down * self.upper, -1, 2)
        moves -= pad(up, 1, 0) + pad(up * self.lower, 2, -1)
        return index(moves) + moves


def _sylvester(t: Array, swaps: _Swaps) -> Array:
    """The 2 by 2 X of each swap, with k as a lane axis. It is zero where a block has no row."""
    n, t = len(t), pad(pad(t, 1, 1), 1, 1, 1)
    has_row = jnp.stack([swaps.upper, swaps.here, swaps.here, swaps.lower])
    corners = [[diagonal(t[i : i + n - 1, j : j + n - 1]) for j in range(4)] for i in range(4)]
    w = stored(jnp.where(has_row[:, None] & has_row, jnp.stack([jnp.stack(r) for r in corners]), 0))
    w /= nonzero(largest(column_sizes(w)))

    one = eye(2, 2, w)
    left, right = w[:2, None, :2, None], w[2:, 2:].swapaxes(0, 1)[None, :, None]
    system = left * one[None, :, None] - one[:, None, :, None] * right
    unknown = (has_row[:2, None] & has_row[2:]).reshape(has_row.shape)
    system = jnp.where(unknown[:, None] & unknown, system.reshape(w.shape), eye(4, 4, w))
    sides = -w[:2, 2:].reshape(4, 1, *w.shape[2:])
    _, r = triangularize(stored(jnp.concatenate([system, sides], axis=1)), 4, staged=False)
    pivots = diagonal(r)  # equal eigenvalues count as barely different
    r = with_diagonal(r, phase(pivots) * jnp.maximum(abs(pivots), eps(r) ** 2))
    return solve_triangular(r[:, :4], r[:, 4:]).reshape(one.shape)


def _real_rotations(t: Array, swaps: _Swaps) -> tuple[Rotation, Array]:
    """Three stages that make each [X; I] triangular, and the rows at which they rotate."""
    (a, b), (c, d) = _sylvester(t, swaps)
    one, zero = jnp.ones_like(a), jnp.zeros_like(a)
    first = rotation(c, one)
    c, (d, e) = first(c, one)[0], first(d, zero)
    above, below = rotation(a, c), rotation(e, one)
    last = rotation(above(b, d)[1], below(e, one)[0])

    def between(upper: Array, lower: Array) -> Array:
        return jnp.where(pad(swaps.upper, -1, 1), pad(upper, -1, 1), pad(lower, 1, -1))

    second = Rotation(*map(between, above, below))
    tops = [swaps.here, between(swaps.upper, swaps.lower), swaps.upper & swaps.lower]
    return Rotation(*map(jnp.stack, zip(first, second, last, strict=True))), jnp.stack(tops)


def _complex_rotations(t: Array, swaps: _Swaps) -> tuple[Rotation, Array]:
    p = blocks.Pair.along_diagonal(t)
    equal = (p.b == 0) & (p.d == p.a)
    return rotation(p.b[None], jnp.where(equal, 1, p.d - p.a)[None]), swaps.here[None]


class _State(NamedTuple):
    t: Array
    z: Array
    chosen: Array
    tops: Array  # the first rows of the blocks that have two
    accurate: Array

    def misplaced(self) -> Array:
        return ~self.chosen[:-1] & self.chosen[1:]


def _swap(state: _State, noise: Array) -> _State:
    here, tops = state.misplaced(), state.tops
    swaps = _Swaps(here, here & pad(tops, 1, -2), here & tops[1:])
    stages = (_complex_rotations if jnp.iscomplexobj(state.t) else _real_rotations)(state.t, swaps)

    def rotate(pair: tuple[Array, Array], stage: tuple[Rotation, Array]) -> tuple[tuple, None]:
        return (blocks.similar(*stage, pair[0]), blocks.rotate_columns(*stage, pair[1])), None

    (t, z), _ = lax.scan(rotate, (state.t, state.z), stages)
    places = stored(swaps.places())
    chosen, tops, values = (unpermute(x, places) for x in (state.chosen, tops, diagonal(state.t)))
    exact = with_diagonal(t, select(tops | pad(tops, 1, -1), diagonal(t), values))
    exact = jnp.where((index(t, 0) <= index(t, 1)) | (subdiagonal(t) & tops), exact, 0)
    left = jnp.where(index(t, 0) > index(t, 1), t - exact, 0)
    if not jnp.iscomplexobj(t):  # rounding may turn a pair into two real eigenvalues
        exact, z = blocks.standardize(exact, z, tops[:-1])
        tops = pad(diagonal(exact, -1) != 0, 0, 1)
    return _State(exact, z, chosen, tops, state.accurate & (largest(column_sizes(left)) <= noise))


def reorder(t: Array, z: Array, chosen: Array) -> tuple[Array, Array, Array, Array]:
    """The new T and Z, the number of rows chosen, and whether every swap was accurate.

    A conjugate pair is chosen if either of its eigenvalues is.
    """
    tops, fine = pad(diagonal(t, -1) != 0, 0, 1), jnp.ones(t.shape[2:], bool)
    chosen |= (tops & pad(chosen, -1, 1)) | pad(tops & chosen, 1, -1)
    count = total(chosen.astype(jnp.int32))
    if len(t) == 1:
        return t, z, count, fine
    noise = MOST_LEFT * eps(t) * largest(column_sizes(t)) + tiny(t)
    t, z, *_, accurate = repeat(
        lambda _, state: _swap(state, noise),
        _State(t, z, chosen, tops, fine),
        lambda state: some(state.misplaced()),
        len(t),
    )
    return t, z, count, accurate
