"""The shortest least-squares solution at any rank, by pivoted QR or by the SVD.

Both reduce the problem to ``rank`` independent equations M u = y, in the variables u in which the
rank is judged. A second QR factorization then picks the solution that is shortest in the caller's
variables. After pivoted QR, the two make a complete orthogonal decomposition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.indexing import adjoint, argsort, eye, index, permute_columns, permute_rows
from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import divide, eps, nonzero, tiny
from jaxqr._lanes.sums import largest, least, total
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr.householder import multiply_q, multiply_q_adjoint
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import cutoff, noise_level, regular_block, reveal_rank
from jaxqr._spectral.svd import svd


class Yardstick(NamedTuple):
    """How to judge: the rank is that of A / scales, and u = scales·x has length ‖u / sizes‖."""

    scales: Array
    sizes: Array
    tolerance: Array | float
    absolute: bool

    @classmethod
    def of(cls, norms: Array, lengths: Array, rcond: Array | None, noise: float) -> "Yardstick":
        """From the norms of the columns of A. The caller's matrix is A / lengths."""
        units = jnp.maximum(least(lengths) / lengths, tiny(norms) / eps(norms))
        if rcond is None:
            return cls(nonzero(norms), nonzero(norms) * units, noise, True)
        return cls(
            nonzero(largest(norms * units)) / units, jnp.ones_like(units), cutoff(rcond), False
        )


def _shortest(m: Array, y: Array, rank: Array, yardstick: Yardstick) -> Array:
    """Solve the first ``rank`` equations of M u = y, whose rows have length near 1."""
    kept = index(m) < rank
    # Rounding error in M would let a large column stand in for a small one that it has no part in.
    m = jnp.where(kept & (abs(m) > noise_level(m)), m, 0) * yardstick.sizes

    # Householder QR is accurate for rows of any size if they are sorted and the columns pivoted
    # (Cox and Higham, 1998).
    descending = argsort(-yardstick.sizes)
    hs, r, order = triangularize_pivoted(adjoint(permute_columns(m, descending)))
    y = permute_rows(jnp.where(kept, y, 0), order)
    x = multiply_q(hs, solve_triangular(adjoint(regular_block(r, rank)), y, lower=True))
    return permute_rows(x, argsort(descending)) * (yardstick.sizes / yardstick.scales)[:, None]


def solve_pivoted(a: Array, b: Array, yardstick: Yardstick) -> tuple[Array, Array]:
    """x and the rank, for a square or wide A."""
    k, n = a.shape[:2]
    hs, r, order, rank = reveal_rank(divide(a, yardstick.scales), yardstick.tolerance)
    rows = jnp.where(index(r) < rank, jnp.concatenate([r, multiply_q_adjoint(hs, b)], axis=1), 0)
    rows = solve_triangular(regular_block(r, rank), rows)
    m = jnp.where(index(r, 1) < rank, eye(k, n, r), rows[:, :n])
    m = permute_columns(m, argsort(order))
    return _shortest(m, rows[:, n:], rank, yardstick), rank


def solve_svd(a: Array, b: Array, yardstick: Yardstick) -> tuple[Array, Array]:
    """x and the rank, for a square or wide A."""
    u, s, v = svd(divide(a, yardstick.scales))
    # In a wide matrix the rounding errors of many columns add up in each singular value.
    size = (a.shape[1] / len(a)) ** 0.5 if yardstick.absolute else s[0]
    rank = total((s > yardstick.tolerance * size).astype(jnp.int32))
    return _shortest(adjoint(v), divide(inner(u, b), s[:, None]), rank, yardstick), rank
