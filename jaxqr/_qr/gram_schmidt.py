"""Gram-Schmidt orthogonalisation: classical, classical twice, and modified.

A basis is stored one vector per row, with zero rows for the vectors still to come.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import index, put, steps, take, transpose
from jaxqr._lanes.products import matvec, vecmat
from jaxqr._lanes.scaling import eps, norm, normalized, squared
from jaxqr._lanes.sums import total
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr.householder import triangularize
from jaxqr._target.fusion import stored


def project_out(basis: Array, v: Array, passes: int) -> tuple[Array, Array]:
    """Split v into a part orthogonal to the basis and its coordinates in the basis."""
    coordinates = jnp.zeros_like(basis[:, 0])
    for _ in range(passes):
        overlap = matvec(basis.conj(), v)
        v, coordinates = stored(v - vecmat(overlap, basis)), coordinates + overlap
    return v, coordinates


def next_vector(
    basis: Array, remainder: Array, original: Array, avoid: Array | bool = False
) -> tuple[Array, Array]:
    """The unit vector along ``remainder``, and its length.

    If only rounding error is left of a vector of norm ``original``, the length is zero and the
    direction is new: what remains of the coordinate axis that the basis covers least.
    """
    length = norm(remainder)
    dependent = length <= 4 * math.sqrt(len(basis)) * eps(length) * original

    def new_direction() -> Array:
        covered = jnp.where(avoid, 2, total(squared(basis), core=2))
        axis = index(remainder) == jnp.argmin(covered, axis=0)
        return project_out(basis, axis.astype(basis.dtype), passes=2)[0]

    return normalized(repair(dependent, new_direction, remainder)), jnp.where(dependent, 0, length)


def _any_shape(tall: Callable[[Array], tuple[Array, Array]], a: Array) -> tuple[Array, Array]:
    m, n = a.shape[:2]
    basis, r = tall(transpose(a[:, :m]))
    q = transpose(basis)
    if n <= m:
        return q, r
    # The other columns are Q⁻¹A. That is QᴴA only as far as Q has stayed orthogonal.
    _, rows = triangularize(jnp.concatenate([q, a[:, m:]], axis=1), m)
    return q, jnp.concatenate([r, solve_triangular(rows[:, :m], rows[:, m:])], axis=1)


def classical(a: Array, passes: int = 1) -> tuple[Array, Array]:
    """Project each column against all earlier vectors at once."""

    def tall(columns: Array) -> tuple[Array, Array]:
        def step(basis: Array, j: Array) -> tuple[Array, Array]:
            column = take(columns, j)
            remainder, r = project_out(basis, column, passes)
            q, length = next_vector(basis, remainder, norm(column))
            return put(basis, q[None], j), jnp.where(index(r) == j, length, r)

        basis, r_columns = lax.scan(step, jnp.zeros_like(columns), steps(len(columns)))
        return basis, transpose(r_columns)

    return _any_shape(tall, a)


def modified(a: Array) -> tuple[Array, Array]:
    """Remove each new vector from all later columns as soon as it is known."""

    def tall(columns: Array) -> tuple[Array, Array]:
        originals = norm(transpose(columns), core=2)

        def step(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
            basis, columns = state
            q, length = next_vector(basis, take(columns, j), take(originals, j))
            r = jnp.where(index(originals) > j, matvec(columns, q.conj()), 0)
            state = put(basis, q[None], j), columns - r[:, None] * q
            return state, jnp.where(index(r) == j, length, r)

        (basis, _), r = lax.scan(step, (jnp.zeros_like(columns), columns), steps(len(columns)))
        return basis, r

    return _any_shape(tall, a)
