"""Least-squares solvers. Weights and a ridge are folded into the matrix; then it is factored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._core.lanes import adjoint, eye, nan_unless
from jaxqr._core.scaling import eps, frobenius, ldexp, norm
from jaxqr._core.triangular import solve_triangular
from jaxqr._lstsq.problem import Data, Problem, Units
from jaxqr._qr.householder import multiply_q, triangularize


class Solution(NamedTuple):
    """x, the factor Z with Z Zᴴ = G⁺ that derivatives reuse, and the rank."""

    x: Array
    z: Array
    rank: Array


def _with_identity(b: Array) -> Array:
    return jnp.concatenate([b, eye(len(b), len(b), b)], axis=1)


def _checked(x: Array, z: Array, regular: Array) -> Solution:
    return Solution(*nan_unless(regular, (x, z)), jnp.where(regular, jnp.int32(z.shape[1]), -1))


def solve_stacked(problem: Problem) -> Solution:
    """A tall problem, or any with a ridge: factor [√ridge·L 0; √W A √W b], never forming Q."""
    n, k = problem.a.shape[1], problem.b.shape[1]
    system = problem.whiten(jnp.concatenate([problem.a, problem.b], axis=1))
    if problem.ridge is not None:
        # On top, so that a large ridge does not cancel b against itself.
        top = jnp.sqrt(problem.ridge) * problem.lengths * eye(n, n + k, system)
        system = jnp.concatenate([top, system])
    _, rows = triangularize(system, n)
    r = rows[:, :n]
    solved = solve_triangular(r, _with_identity(rows[:, n:]))
    x, z = solved[:, :k], solved[:, k:]
    return _checked(x, z, frobenius(norm(r, core=2)[:, None] * z) < 1 / (4 * eps(r)))


def _solve_wide(problem: Problem) -> Solution:
    """The shortest solution of [√ridge·I √W A] (s, x) = √W b, from the QR of the adjoint."""
    m, n = problem.a.shape[:2]
    a, b = problem.whiten(problem.a), problem.whiten(problem.b)
    k = b.shape[1]
    if problem.ridge is not None:
        a = jnp.concatenate([jnp.sqrt(problem.ridge) * eye(m, m, a), a], axis=1)
    hs, r = triangularize(adjoint(a), m)
    y = solve_triangular(adjoint(r), _with_identity(b), lower=True)
    x, z = multiply_q(hs, y[:, :k]), multiply_q(hs, y[:, k:])
    return _checked(x[-n:], z[-n:], frobenius(y[:, k:] * norm(r, core=2)) < 1 / (4 * eps(r)))


def least_squares(data: Data, rcond: Array | None) -> tuple[Array, ...]:
    """x, the residual sums of squares, the rank, and Z."""
    units = Units.of(data)
    problem = units.problem(data)
    x, z, rank = _solve_wide(problem) if problem.is_wide else solve_stacked(problem)
    x = nan_unless(units.valid & units.valid_b, x)
    lengths = ldexp(norm(problem.whiten(problem.residual(x)), core=2), units.root_residuals)
    return ldexp(x, units.x), lengths * lengths, jnp.where(units.valid, rank, -1), z
