"""The implicit QR algorithm on a Hessenberg matrix (Golub and Van Loan, section 7.5).

A real matrix takes Francis's double shifts and stays real; a complex one takes single shifts.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import adjoint, excerpt, index, pad, put, take, window
from jaxqr._lanes.products import rank_one, vecmat
from jaxqr._lanes.scaling import column_sizes, eps, magnitude, nonzero, tiny
from jaxqr._lanes.sums import largest, pick
from jaxqr._qr.reflectors import Reflector, reflector
from jaxqr._spectral import deflation
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block
from jaxqr._target.fusion import stored

State = tuple[Array, Array]


def _spare(t: Array) -> int:
    """The zero rows and columns added to T: the last reflector of a double shift hangs over."""
    return int(not jnp.iscomplexobj(t))


def _unpadded(t: Array) -> Array:
    n = len(t) - _spare(t)
    return t[:n, :n]


def _negligible(p: Pair) -> Array:
    """Which subdiagonal entries can go without moving even the small eigenvalues."""
    u = eps(p.a)
    a, b, c, d, gap = (magnitude(x) for x in (*p, p.a - p.d))
    floor = tiny(c) * len(c) / u
    neighbours = jnp.where(a + d == 0, pad(c, 1, -1) + pad(c, -1, 1), a + d)
    # Ahues and Tisseur (LAPACK Working Note 122): b·c ≤ eps·d·gap, arranged not to overflow.
    unit = nonzero(jnp.maximum(b, c) + jnp.maximum(d, gap))
    coupling = jnp.minimum(b, c) * (jnp.maximum(b, c) / unit)
    separation = jnp.minimum(d, gap) * (jnp.maximum(d, gap) / unit)
    return (c <= floor) | ((c <= u * neighbours) & (coupling <= jnp.maximum(floor, u * separation)))


def pair_at(pairs: Pair, k: Array) -> Pair:
    return Pair(*(pick(x, k) for x in pairs))


def _first_column(pairs: Pair, block: Block, shifts: Pair | None) -> Array:
    """The nonzero top of the first column of H − σI, or of (H − σI)(H − σ̄I), up to scale.

    σ is an eigenvalue of ``shifts``, by default the bottom corner of the block.
    """
    top, below_top = pair_at(pairs, block.first), pick(pairs.c, block.first + 1)
    bottom = pair_at(pairs, jnp.maximum(block.last - 1, 0)) if shifts is None else shifts

    # Every tenth sweep, EISPACK's ad hoc shift breaks a cycle; from each end of the block in turn.
    at_bottom = magnitude(bottom.c) + magnitude(pick(pairs.c, jnp.maximum(block.last - 2, 0)))
    corner, size = select(
        block.sweeps % 20 == 9,
        (bottom.d, at_bottom),
        (top.a, magnitude(top.c) + magnitude(below_top)),
    )
    exceptional = block.sweeps % 10 == 9
    shift = stored(jnp.where(exceptional, corner + 0.75 * size, bottom.wilkinson_shift()))
    if jnp.iscomplexobj(shift):
        return jnp.stack([top.a - shift, top.c])

    value, unit = bottom.discriminant()
    height = jnp.where(exceptional, 0.4375**0.5 * size, unit * jnp.sqrt(jnp.maximum(-value, 0)))
    offset, height = top.a - shift, stored(height)
    unit = nonzero(abs(offset) + height + abs(top.c))
    c = stored(top.c / unit)
    first = c * top.b + offset * (offset / unit) + height * (height / unit)
    return jnp.stack([first, c * (offset + (top.d - shift)), c * below_top])


def _reflect_rows(h: Reflector, rows: Array) -> Array:
    """Hᴴ applied to a few long rows."""
    return rows - rank_one(h.v, h.tau.conj() * vecmat(h.v.conj(), rows))


def sweep(state: State, block: Block, shifts: Pair | None = None) -> State:
    """Make a bulge at the top of the block and chase it off the bottom."""
    start = stored(_first_column(Pair.along_diagonal(_unpadded(state[0])), block, shifts))
    size = len(start)

    def step(k: Array, state: State) -> State:
        t, zh = state
        rows = excerpt(t, k, size)
        x = jnp.where(k == block.first, start, take(rows, jnp.maximum(k - 1, 0), 1))
        h = reflector(jnp.where(k + index(x) <= block.last, x, 0), 0)
        h = h._replace(tau=stored(jnp.where(block.holds(k), h.tau, 0)))

        # Left of the diagonal the outcome is known exactly: β, with zeros below.
        chased = block.holds(k) & (k > block.first) & (index(rows, 1) == k - 1)
        rows = jnp.where(index(rows, 1) >= k, _reflect_rows(h, rows), rows)
        t = put(t, jnp.where(chased, jnp.where(index(rows) == 0, h.beta, 0), rows), k)

        columns = stored(adjoint(window(t, k, size, 1)))
        columns = jnp.where(index(columns, 1) <= block.last, _reflect_rows(h, columns), columns)
        return put(t, adjoint(columns), k, 1), put(zh, _reflect_rows(h, excerpt(zh, k, size)), k)

    return block.chase(step, state)


def iterate(
    h: Array, q: Array, step: Callable[[State, Block], State] = sweep
) -> tuple[Array, Array, Array, Array]:
    """T and Q Z with H = Z T Zᴴ, where T counts as split, and which lanes converged."""
    noise, spare = eps(h) * largest(column_sizes(h)), _spare(h)

    def negligible(state: State) -> tuple[Array, Array]:
        pairs = Pair.along_diagonal(_unpadded(state[0]))
        return _negligible(pairs), magnitude(pairs.c) <= noise

    state = pad(pad(h, 0, spare), 0, spare, 1), pad(adjoint(q), 0, spare)
    (t, zh), cut, converged = deflation.iterate(state, negligible, step, pairs=bool(spare))
    return _unpadded(t), adjoint(zh[: len(h)]), cut, converged
