"""The shortest of all least-squares solutions, for the methods that accept any rank.

They reduce the problem to ``rank`` independent equations M u = y, in the variables u in which the
rank is judged. A second QR factorization then picks the solution that is shortest in the caller's
variables.
"""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, index
from jaxqr._lanes.permutations import permute, places, unpermute
from jaxqr._lstsq.methods.solution import RankTest
from jaxqr._qr.householder import multiply_q
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import noise_level, solve_block


def shortest(m: Array, y: Array, rank: Array, test: RankTest) -> Array:
    """Solve the first ``rank`` equations of M u = y, whose rows have length near 1."""
    # Rounding error in M would let a large column stand in for a small one that it has no part in.
    m = jnp.where((index(m) < rank) & (abs(m) > noise_level(m)), m, 0)

    # Householder QR is accurate for rows of any size if they are sorted and the columns pivoted
    # (Cox and Higham, 1998).
    place = places(-test.sizes)
    hs, r, order = triangularize_pivoted(adjoint(unpermute(m * test.sizes, place, 1)), len(m))
    x = permute(multiply_q(hs, solve_block(r, rank, permute(y, order), adjoint=True)), place)
    return nan_unless(~jnp.isnan(test.tolerance), x * (test.sizes / test.scales)[:, None])
