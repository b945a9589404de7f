"""Balancing: an exact similarity that makes eigenvalues less sensitive (Parlett and Reinsch)."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import index, transpose
from jaxqr._lanes.permutations import places, unpermute
from jaxqr._lanes.scaling import is_finite, ldexp, norm, power_of_two
from jaxqr._lanes.sums import least, some
from jaxqr._target.floats import limit
from jaxqr._target.fusion import stored

# Any scaling is valid, so stopping early can cost accuracy but never correctness.
_MAX_ROUNDS = 100


def _isolation_keys(a: Array) -> Array:
    """Negative for rows that can join a leading triangle, positive for a trailing one, else 0."""
    n = len(a)
    linked = (a != 0) & (index(a, 0) != index(a, 1))

    def peel(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depth, keys, _ = state
        left = linked & (keys == 0) & (keys == 0)[:, None]
        in_column, in_row = some(left, core=2), some(transpose(left), core=2)
        found = jnp.where(keys != 0, 0, jnp.where(in_column, jnp.where(in_row, 0, depth), -depth))
        return depth - 1, keys + found, found.any()

    start = jnp.int32(n), jnp.zeros(a.shape[1:], jnp.int32), jnp.bool(True)
    return lax.while_loop(lambda state: state[2], peel, start)[1]


def _exponents(a: Array, tolerated: float) -> Array:
    """D = 2ᵉ for which each row of D⁻¹ A D is within a ``tolerated`` factor of its column, or so.

    The diagonal counts, which stops the scaling before it harms the eigenvectors (James, Langou and
    Lowery, arXiv:1401.5766). All rows move at once, so each takes half the step it would alone, and
    e is rounded only at the end.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, x, _ = state
        e, factors = jnp.floor(x).astype(jnp.int32), stored(jnp.exp2(x - jnp.floor(x)))
        b = stored(ldexp(a, e - e[:, None] - 1) * (factors / factors[:, None]))
        imbalance = jnp.log2(norm(transpose(b), core=2)) - jnp.log2(norm(b, core=2))
        moves = jnp.isfinite(imbalance) & (abs(imbalance) > math.log2(tolerated))
        return rounds + 1, x + jnp.where(moves, imbalance / 4, 0), moves.any()

    start = jnp.int32(0), jnp.zeros(a.shape[1:], a.real.dtype), jnp.bool(True)
    x = lax.while_loop(lambda state: (state[0] < _MAX_ROUNDS) & state[2], step, start)[1]
    return jnp.round(x).astype(jnp.int32)


def scales(a: Array) -> tuple[Array]:
    """The diagonal of D, for A as it stands. Both D and D⁻¹ A D are finite."""
    e, most = _exponents(a, 2), limit(a.dtype, lambda f: -f.minexp)
    e = jnp.clip(e - (least(e) - least(-e)) // 2, -most, most)
    e = jnp.where(is_finite(ldexp(a, e - e[:, None])), e, 0)
    return (nan_unless(is_finite(a), power_of_two(e, a.dtype)),)


def balance(a: Array, scale: Array | bool = True) -> tuple[Array, Array, Array]:
    """B, e and ``place``: B is D⁻¹ A D with its rows and columns moved there, and D = 2ᵉ."""
    keys = _isolation_keys(a)
    e = _exponents(jnp.where((keys == 0) & (keys == 0)[:, None], a, 0), 6)
    e = jnp.where(scale & is_finite(ldexp(a, e - e[:, None])), e, 0)
    b = ldexp(a, e - e[:, None])

    def isolate() -> tuple[Array, Array]:
        place = places(keys)
        return unpermute(unpermute(b, place, 1), place), place

    unmoved = b, jnp.broadcast_to(index(keys), keys.shape)
    b, place = repair(some(keys != 0), isolate, unmoved)
    return b, e, place
