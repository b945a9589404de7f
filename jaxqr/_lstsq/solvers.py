"""The least-squares methods. Weights and a ridge are folded into the matrix, before factoring.

Each method solves for the columns of an identity beside b. That gives the Z with Z Zᴴ = G⁺ which
the check of the rank, refinement and the derivatives all reuse.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless, repair, stored
from jaxqr._lanes.indexing import adjoint, eye
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import frobenius, norm, squared
from jaxqr._lanes.sums import largest, total
from jaxqr._lanes.thresholds import is_tall
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.deficient import Yardstick, solve_pivoted, solve_svd
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky import cholesky
from jaxqr._qr.householder import multiply_q, triangularize
from jaxqr._qr.rank import independence, noise_level
from jaxqr._qr.tall import compress
from jaxqr._qr.tsqr import tsqr_rows

METHODS = ("auto", "qr", "pivoted", "svd", "normal")

_ANY_RANK = {"pivoted": solve_pivoted, "svd": solve_svd}

# Unsorted, the QR of a wide matrix's adjoint spreads the rounding errors of long columns over short
# ones. That costs digits only if both their ratio and the condition number are above this.
_HARMLESS_FACTOR = 32


class Solution(NamedTuple):
    x: Array
    z: Array
    rank: Array


def _with_identity(b: Array) -> Array:
    return jnp.concatenate([b, eye(len(b), len(b), b)], axis=1)


def _any_rank(method: str, a: Array, b: Array, yardstick: Yardstick) -> Solution:
    solved, rank = _ANY_RANK[method](a, _with_identity(b), yardstick)
    solved = nan_unless(~jnp.isnan(yardstick.tolerance), solved)
    return Solution(solved[:, : b.shape[1]], solved[:, b.shape[1] :], rank)


def _guarded(
    method: str, x: Array, z: Array, regular: Array, fallback: Callable[[], Solution]
) -> Solution:
    """Keep a full-rank solution where A is regular. Elsewhere "auto" falls back; others fail."""
    solution = Solution(x, z, jnp.full(regular.shape, z.shape[1], jnp.int32))
    if method == "auto":
        return repair(~regular, fallback, solution)
    return Solution(*nan_unless(regular, (x, z)), jnp.where(regular, solution.rank, -1))


def _resolution(method: str, r: Array) -> float:
    """The least `independence` that a method can tell from none. A Gram matrix holds its square."""
    return noise_level(r) ** (0.5 if method == "normal" else 1)


def _triangle(problem: Problem, method: str) -> tuple[Array, Array]:
    """R and Qᴴb for the tall system [√ridge·L; √W A] x = [0; √W b]. Q is never formed."""
    a, b = problem.whiten(problem.a), problem.whiten(problem.b)
    m, n = a.shape[:2]
    system = jnp.concatenate([a, b], axis=1)
    if is_tall(m, n) and method != "normal":
        system = compress(a, b) if method == "auto" else tsqr_rows(system, n)
    if problem.shards.axis_name is not None:
        system = problem.shards.stack(triangularize(system, n)[1] if len(system) > n else system)
    if problem.ridge is not None:
        # On top, so that a large ridge does not cancel b against itself.
        top = jnp.sqrt(problem.ridge) * problem.lengths * eye(n, system.shape[1], system)
        system = jnp.concatenate([top, system])
    if method == "normal":
        gram = inner(system[:, :n], system)
        r = cholesky(gram[:, :n])
        return r, solve_triangular(adjoint(r), gram[:, n:], lower=True)
    _, rows = triangularize(system, n)
    return rows[:, :n], rows[:, n:]


def solve_tall(problem: Problem, rcond: Array | None, method: str) -> Solution:
    """A tall or square problem; or any with a ridge, at a cost of O(n³)."""
    r, c = _triangle(problem, method)
    norms = stored(jnp.sqrt(total(squared(r), core=2)))  # the columns are scaled already

    def yardstick() -> Yardstick:
        return Yardstick.of(norms, problem.lengths[:, 0], rcond, noise_level(r))

    if method in _ANY_RANK:
        return _any_rank(method, r, c, yardstick())
    x, z = jnp.split(solve_triangular(r, _with_identity(c)), [c.shape[1]], axis=1)
    regular = independence(norms[:, None] * z) > _resolution(method, r)
    if rcond is not None:
        regular &= independence(yardstick().scales[:, None] * z) > yardstick().tolerance
    return _guarded(method, x, z, regular, lambda: _any_rank("pivoted", r, c, yardstick()))


def _wide_yardstick(a: Array, rcond: Array | None) -> Yardstick:
    norms = norm(a, core=2)
    return Yardstick.of(norms, jnp.ones_like(norms), rcond, noise_level(a))


def _shortest_at_full_rank(a: Array, b: Array, rcond: Array | None, method: str) -> Solution:
    """With Aᴴ = Q R, x = Q R⁻ᴴ b."""
    m, k = b.shape[:2]
    if method == "normal":
        r = cholesky(inner(adjoint(a), adjoint(a)))
    else:
        hs, r = triangularize(adjoint(a), m)
    y, inverse = jnp.split(solve_triangular(adjoint(r), _with_identity(b), lower=True), [k], axis=1)
    x, z = (
        matmul(adjoint(a), solve_triangular(r, part))
        if method == "normal"
        else multiply_q(hs, part)
        for part in (y, inverse)
    )
    yardstick, rows = _wide_yardstick(a, rcond), norm(r, core=2)
    regular = independence(adjoint(inverse * rows)) > _resolution(method, r)
    if method == "auto" or rcond is not None:
        # 1 / ‖R⁻¹‖ bounds the smallest singular value from below.
        longest = largest(yardstick.scales)
        condition = frobenius(inverse * longest)
        regular &= condition * yardstick.tolerance < 1
        if method == "auto":
            graded = longest > _HARMLESS_FACTOR * yardstick.scales.min(0)
            regular &= ~(graded & (condition > _HARMLESS_FACTOR))
    return _guarded(method, x, z, regular, lambda: _any_rank("pivoted", a, b, yardstick))


def _solve_wide(problem: Problem, rcond: Array | None, method: str) -> Solution:
    """x from the shortest solution of [√ridge·I, √W A] (s, x) = √W b."""
    m, n = problem.a.shape[:2]
    a, b = problem.whiten(problem.a), problem.whiten(problem.b)
    if problem.ridge is not None:
        a = jnp.concatenate([jnp.sqrt(problem.ridge) * eye(m, m, a), a], axis=1)
    if method in _ANY_RANK:
        x, z, rank = _any_rank(method, a, b, _wide_yardstick(a, rcond))
    else:
        x, z, rank = _shortest_at_full_rank(a, b, rcond, method)
    return Solution(x[-n:], z[-n:], rank)


def solve(problem: Problem, rcond: Array | None, method: str) -> Solution:
    return (_solve_wide if problem.is_wide else solve_tall)(problem, rcond, method)
