"""Householder QR with column pivoting (Businger and Golub, 1965)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import argsort, index, permute_columns, steps, take, transpose
from jaxqr._lanes.scaling import nonzero, norm
from jaxqr._lanes.sums import largest, least, pick, total
from jaxqr._qr.householder import upper_rows
from jaxqr._qr.reflectors import Reflector, reflect, reflector

# Updating a norm by Pythagoras magnifies its error by the square of the factor it has shrunk by, so
# past this factor it is computed afresh (after Drmač and Bujanović, LAPACK Working Note 176).
_MAX_SHRINKAGE = 4


class _State(NamedTuple):
    """Columns stay where they are; ``position`` records the swaps."""

    columns: Array
    position: Array
    norms: Array
    exact_norms: Array


def triangularize_pivoted(
    a: Array, merit: Callable[[Array], Array] = lambda norms: norms
) -> tuple[Reflector, Array, Array]:
    """The reflectors, R and P with A[:, P] = H R, taking the column of most ``merit`` each time."""

    def step(state: _State, j: Array) -> tuple[_State, Reflector]:
        columns, position, norms, exact = state
        merits = jnp.where(position >= j, merit(norms), 0)
        candidates = (position >= j) & ~(merits < largest(merits))
        best = least(jnp.where(candidates, position, len(position)))
        chosen = position == best
        position = jnp.where(chosen, j, jnp.where(position == j, best, position))

        h = reflector(pick(columns, total(jnp.where(chosen, index(position), 0))), j)
        columns = reflect(h, columns, adjoint=True)

        lost = jnp.minimum(abs(take(columns, j, 1)) / nonzero(norms), 1)
        norms *= jnp.sqrt((1 - lost) * (1 + lost))
        stale = (position > j) & (norms * _MAX_SHRINKAGE < exact)

        def recompute() -> tuple[Array, Array]:
            fresh = norm(transpose(jnp.where(index(columns, 1) > j, columns, 0)), core=2)
            return fresh, fresh

        return _State(columns, position, *repair(stale, recompute, (norms, exact))), h

    norms = norm(a, core=2)
    start = _State(transpose(a), jnp.broadcast_to(index(norms), norms.shape), norms, norms)
    end, hs = lax.scan(step, start, steps(min(a.shape[:2])))
    order = argsort(end.position)
    top = permute_columns(transpose(end.columns[:, : len(hs.beta)]), order)
    return hs, upper_rows(hs, transpose(top)), order
