"""Aggressive early deflation (Braman, Byers and Mathias, 2002), for one large matrix.

The Schur form of a window at the bottom of the block turns the one entry that joins it to the rest
into a spike. Where the spike ends in negligible entries, those eigenvalues have converged, often
long before a subdiagonal entry shows it. The others make good shifts for the next few sweeps.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import eye, pad, put, steps, subdiagonal, take, triu, window
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, magnitude, tiny
from jaxqr._lanes.sums import largest, least
from jaxqr._spectral.blocks import Pair
from jaxqr._spectral.deflation import Block
from jaxqr._spectral.schur import francis
from jaxqr._spectral.schur.francis import State
from jaxqr._spectral.schur.hessenberg import reduce_to_hessenberg
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored


def _last_unconverged(pairs: Pair, spike: Array) -> Array:
    """The row below which the spike is negligible, and after which T splits; or −1."""
    coupling = jnp.sqrt(magnitude(pairs.b)) * jnp.sqrt(magnitude(pairs.c))
    sizes = magnitude(jnp.append(pairs.a, pairs.d[-1])) + pad(coupling, 0, 1) + pad(coupling, 1, 0)
    i = steps(len(spike))
    count = largest(jnp.where(magnitude(spike) > eps(spike) * sizes + tiny(spike), i + 1, 0))
    splits = jnp.where((pad(pairs.c, 0, 1) == 0) & (i + 1 >= count), i, len(i))
    return jnp.where(count == 0, -1, least(splits))


def deflate_and_sweep(state: State, block: Block) -> State:
    (t, zh), size = state, thresholds.DEFLATION_WINDOW
    start, i = jnp.maximum(block.last + 1 - size, 0), steps(size)
    corner = lax.dynamic_slice(t, (start, start), (size, size))

    # If the block reaches above the window, the first row is left out, and its column is the spike.
    joined = block.first < start
    inside = (i >= jnp.where(joined, 1, block.first - start)) & (i <= block.last - start)
    core = inside[:, None] & inside
    s, u, cut, _ = francis.iterate(jnp.where(core, corner, 0), eye(size, size, t))
    s = jnp.where(subdiagonal(s) & pad(cut, 0, 1), 0, triu(s, -1))
    pairs, spike = Pair.along_diagonal(s), jnp.where(joined, corner[1, 0] * u[1].conj(), 0)
    last = stored(_last_unconverged(pairs, spike))

    is_spike = joined & (i == 0)
    h, q = reduce_to_hessenberg(jnp.where(is_spike, jnp.where(i <= last, spike, 0)[:, None], s))
    u = matmul(u, q)
    t = put(t, inner(u, window(t, start, size)), start)
    columns = matmul(window(t, start, size, 1), u)
    known = jnp.where(inside[:, None] & (inside | is_spike), h, window(columns, start, size))
    t = put(t, put(columns, known, start), start, 1)
    zh = put(zh, inner(u, window(zh, start, size)), start)

    rest = block._replace(last=start + last)
    worthwhile = joined & (block.last - rest.last < size * thresholds.ENOUGH_DEFLATED) & (last > 0)

    def chase(carry: tuple[State, Array]) -> tuple[State, Array]:
        """The shifts go from the bottom up, a conjugate pair together."""
        state, k = carry
        shifts = francis.pair_at(pairs, k - 1)
        return francis.sweep(state, rest, shifts), k - 1 - (take(pairs.c, k - 1) != 0)

    stop = jnp.maximum(last - int(size * thresholds.SHIFTS_TAKEN), 0)
    return lax.while_loop(lambda carry: worthwhile & (carry[1] > stop), chase, ((t, zh), last))[0]
