"""The outer loop of the implicit QR algorithm: deflate, find the active block, sweep over it.

Each lane has its own active block. A sweep visits the union of them all, and leaves a lane alone
outside its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import index, pad, put, take
from jaxqr._lanes.sums import largest, pick, some
from jaxqr._qr.rotations import Rotation
from jaxqr._target.fusion import stored

State = TypeVar("State")

# After this many sweeps without a deflation, an entry need only be small beside the whole matrix.
# That is still backward stable, and frees a graded matrix whose bulge underflows on its way down.
_PATIENCE = 25


class Block(NamedTuple):
    """Rows ``first`` to ``last``, and the sweeps since the last deflation. Empty once finished."""

    first: Array
    last: Array
    sweeps: Array

    def holds(self, k: Array) -> Array:
        """Whether subdiagonal entry k, between rows k and k + 1, is inside."""
        return (self.first <= k) & (k < self.last)

    def chase(self, step: Callable[[Array, State], State], state: State) -> State:
        return lax.fori_loop(self.first.min(), self.last.max(), step, state)

    def chase_rotations(
        self,
        step: Callable[[Array, State], tuple[State, list[Rotation]]],
        state: State,
        bases: list[Array],
    ) -> tuple[State, list[Array]]:
        """`chase`, where step k also gives each of ``bases`` a rotation for rows k and k + 1."""

        # The lower row is carried to the next step: sliced where used, XLA would copy the matrix.
        def rotate(k: Array, carry: Any) -> Any:
            state, rotations = step(k, carry[0])
            moved = []
            for g, (basis, upper) in zip(rotations, carry[1], strict=True):
                upper, lower = g(upper, pick(basis, k + 1))
                moved.append((put(basis, upper[None], k), lower))
            return state, moved

        start = state, [(basis, take(basis, self.first.min())) for basis in bases]
        state, moved = self.chase(rotate, start)
        return state, [put(basis, lower[None], self.last.max()) for basis, lower in moved]


def _unfinished(cut: Array, pairs: bool) -> Array:
    """The subdiagonal entries that must still vanish. With ``pairs``, a 2 by 2 block may stay."""
    return ~cut & pad(~cut, 1, -1) if pairs else ~cut


def iterate(
    state: State,
    negligible: Callable[[State], tuple[Array, Array]],
    sweep: Callable[[State, Block], State],
    *,
    pairs: bool,
) -> tuple[State, Array, Array]:
    """Sweep until convergence. Returns the state, where it splits, and which lanes converged.

    ``negligible`` marks the subdiagonal entries that are small locally, and in norm.
    """
    cut, _ = negligible(state)
    n = len(cut) + 1
    budget = 30 * max(10, n)  # LAPACK's

    def lowest_block(cut: Array, sweeps: Array) -> Block:
        row = index(cut) + 1
        last = stored(largest(jnp.where(_unfinished(cut, pairs) & (sweeps < budget), row, 0)))
        first = largest(jnp.where(cut & (row < last), row, 0))
        return Block(jnp.where(last == 0, n, first), last, sweeps)

    def step(carry: tuple[State, Array, Block]) -> tuple[State, Array, Block]:
        state, cut, block = carry
        state = sweep(state, block)
        locally, in_norm = negligible(state)
        found = stored(
            block.holds(index(cut)) & (locally | (in_norm & (block.sweeps >= _PATIENCE)))
        )
        sweeps = jnp.where(some(found), 0, block.sweeps + 1)
        return state, cut | found, lowest_block(cut | found, sweeps)

    start: Any = (state, cut, lowest_block(cut, jnp.zeros(cut.shape[1:], jnp.int32)))
    state, cut, _ = lax.while_loop(lambda carry: carry[2].last.max() > 0, step, start)
    return state, cut, ~some(_unfinished(cut, pairs))
