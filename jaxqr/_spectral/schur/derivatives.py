"""Derivatives of the Hessenberg and Schur forms, written from their results.

Both are A = Z T Zᴴ with Z unitary, so dZ = Z Ω with Ω skew-Hermitian. Each rule finds the Ω for
which dT keeps the zeros of T. E is the tangent of A.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import (
    adjoint,
    diagonal,
    eye,
    index,
    pad,
    put,
    steps,
    subdiagonal,
    take,
    tril,
    with_diagonal,
)
from jaxqr._lanes.products import inner, matmul, matvec, outer
from jaxqr._lanes.rounding import change, reciprocal, uncertainty
from jaxqr._lanes.scaling import eps, magnitude, scaled, unit_exponent
from jaxqr._lanes.triangular import invert_triangular, solve_triangular
from jaxqr._spectral import blocks
from jaxqr._spectral.conventions import phase_drift
from jaxqr._spectral.schur.eigenvectors import triangular_eigenvectors
from jaxqr._transform.layouts import Arrays
from jaxqr._transform.rules import Rule


def _turned(t: Array, c: Array, omega: Array) -> Array:
    """The tangent of T = Zᴴ A Z, given C = Zᴴ E Z and dZ = Z Ω."""
    return c + matmul(t, omega) - matmul(omega, t)


def _in_basis(results: Arrays, da: Array) -> tuple[Array, Array, Array]:
    """T and C = Zᴴ E Z, both divided by 2ᵉ so that T has entries up to 2; and e."""
    t, z, *_ = results
    e = unit_exponent(t)
    return scaled(t, -e), inner(z, matmul(scaled(da, -e).astype(z.dtype), z)), e


def hessenberg_jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """Column j of dH must vanish below the subdiagonal, which gives column j + 1 of Ω."""
    h, c, e = _in_basis(results, tangents[0])
    q, n = results[1], len(h)
    if n == 1:
        return tangents[0], jnp.zeros_like(q)
    # An entry of the subdiagonal is the length of a vector, so it collects n rounding errors.
    noise = n**0.5 * uncertainty(scaled(args[0], -e), q[:, 1:], q[:, :-1], matmul(q, h[:, :-1]))
    inverse = reciprocal(diagonal(h, -1).real, noise)

    def step(lower: Array, j: Array) -> tuple[Array, None]:
        rest = take(c, j, 1) + matvec(h, take(lower, j, 1)) - matvec(lower, take(h, j, 1))
        i = index(rest)
        column = jnp.where(i > j + 1, rest, jnp.where(i == j + 1, (rest - rest.conj()) / 2, 0))
        return put(lower, (column * take(inverse, j))[:, None], j + 1, 1), None

    lower, _ = lax.scan(step, jnp.zeros_like(c), steps(n - 1))
    omega = lower - adjoint(tril(lower, -1))
    cleared = (index(h, 0) > index(h, 1) + 1) & pad(inverse != 0, 0, 1)
    return scaled(jnp.where(cleared, 0, _turned(h, c, omega)), e), matmul(q, omega)


def _solve_lower(t: Array, c: Array, unknown: Array) -> Array:
    """The L, zero outside ``unknown``, for which C + T L − L T vanishes there. T is triangular."""
    identity = eye(len(t), len(t), t)

    # Else reverse mode would keep a shifted copy of T for every column. Inside a scan the
    # barrier of `prevent_cse` is not needed.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(lower: Array, j: Array) -> tuple[Array, None]:
        rows, t_column = take(unknown, j, 1), take(t, j, 1)
        shifted = jnp.where(rows[:, None], t - take(t_column, j) * identity, identity)
        known = jnp.where(rows, matvec(lower, t_column) - take(c, j, 1), 0)
        return put(lower, solve_triangular(shifted, known[:, None]), j, 1), None

    return lax.scan(step, jnp.zeros_like(c), steps(len(t)))[0]


def _eigenvalue_noise(a: Array, t: Array, z: Array) -> Array:
    """The `uncertainty` of each eigenvalue, from a Schur form."""
    t, z = blocks.to_complex(*lax.stop_gradient((t, z)))
    x = triangular_eigenvectors(t)
    left, right = outer(z, invert_triangular(x)), matmul(z, x)
    noise = uncertainty(a.astype(z.dtype), left, right, right * diagonal(t))
    return jnp.where(jnp.isfinite(noise), noise, 0)  # a defective matrix may have no left vectors


def _between_groups(t: Array, c: Array, unknown: Array, across: Array, order: int) -> Array:
    """`_solve_lower`, with the part ``across`` two groups right to this order.

    The tangent of T is not triangular inside a cluster, and each pass takes that in once more.
    """
    lower, spill = _solve_lower(t, c, unknown), change(tril(t, -1))
    for _ in range(order - 1):
        part = jnp.where(across, lower, 0)
        lower = _solve_lower(t, _turned(spill, c, part), unknown)
    return lower


def schur_jvp(
    args: Arrays, results: Arrays, tangents: Arrays, count: Array | None = None, order: int = 1
) -> Any:
    """dT must vanish below the blocks, which is a Sylvester equation for that part of Ω.

    Its rows from ``count`` on and columns before ``count`` involve no gap inside either group. They
    alone move the leading subspace, so no cluster may reach across. Inside a group a wider gap is
    dropped, since vectors that turn fast leave their rounding error in the subspace that they span.
    """
    t, c, e = _in_basis(results, tangents[0])
    z, n = results[1], len(t)
    if n == 1:
        return scaled(c, e), jnp.zeros_like(z)
    p, values = blocks.Pair.along_diagonal(t), blocks.eigenvalues(t)
    noise, across = _eigenvalue_noise(scaled(args[0], -e), t, z), jnp.bool(False)
    if count is not None:
        noise /= 64 * eps(t) ** 0.5
        across = (index(t, 0) >= count) & (index(t, 1) < count)

    def near(others: Array) -> Array:
        return (magnitude(others - values[:, None]) <= noise + noise[:, None]) & ~across

    below = (index(t, 0) > index(t, 1)) & ~(subdiagonal(t) & pad(p.c != 0, 0, 1))
    cluster = near(values)
    if jnp.iscomplexobj(t):
        lower = _between_groups(t, c, below & ~cluster, across, order)
    else:
        g, tops = blocks.complex_rotations(t)
        if count is not None:  # a pair that only rounding has made has no direction to follow
            g = select(diagonal(cluster, -1), lax.stop_gradient(g), g)
        triangle, sides = (blocks.similar(g, tops, x) for x in (t, c))
        lower = _between_groups(triangle, sides, below & ~cluster, across, order)
        lower = blocks.similar(g.inverse, tops, lower).real
        # Each block also turns in its own plane, to keep its diagonal entries equal.
        drift = diagonal(_turned(t, c, lower - adjoint(lower)))
        rate = reciprocal(p.b + p.c, noise[1:] + noise[:-1])
        angle = jnp.where(tops, (drift[1:] - drift[:-1]) / 2 * rate, 0)
        lower += jnp.where(subdiagonal(t), pad(angle, 0, 1), 0)
        cluster |= near(values.conj())
    omega = lower - adjoint(lower)
    omega = with_diagonal(omega, phase_drift(z, matmul(z, omega)))
    return scaled(jnp.where(below & ~cluster, 0, _turned(t, c, omega)), e), matmul(z, omega)


@functools.cache
def sorted_schur_rule(order: int = 1) -> Rule:
    def jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
        return schur_jvp(args, results, tangents, results[2], order)

    return Rule(2, jvp, smooth=functools.partial(sorted_schur_rule, order + 1))


def iteration_jvp(args: Arrays, results: Arrays, tangents: Arrays) -> Any:
    """The Schur rule, times NaN if the iteration has not reached a Schur form."""
    known = jnp.where(results[3], 1, jnp.nan).astype(results[0].real.dtype)
    return [known * x for x in schur_jvp(args, results, tangents)]
