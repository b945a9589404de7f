"""The shortest solution for a tall A of any rank and few columns, in one small loop.

It combines the columns of [A B; I 0], after Rust, Burrus and Schneeberger (1966). The lower half
records what each column is made of, so there is nothing to permute or substitute. A step picks a
pivot column, and subtracts multiples of it from the others. There are three passes:

1. `_RANK`: Gram-Schmidt on the upper half, until the columns that are left are rounding error. The
   lower halves of those span the null space, and that of B is −x for some solution x.
2. `_EXCHANGE`: Gaussian elimination among those null vectors. It moves x off the columns of A that
   are tiny in the caller's units, where x is huge and the next pass would cancel it.
3. `_SHORTEN`: Gram-Schmidt on the null vectors, which makes x orthogonal to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repeat, select
from jaxqr._lanes.indexing import beside, eye, index, pad, transpose
from jaxqr._lanes.permutations import places, unpermute
from jaxqr._lanes.products import matmul, matvec
from jaxqr._lanes.scaling import (
    divide,
    eps,
    magnitude,
    nonzero,
    normalized,
    squared,
    squared_lengths,
    tiny,
)
from jaxqr._lanes.sums import argmax, pick, total
from jaxqr._lstsq.augmented import Conditioning, Factors, Pair
from jaxqr._lstsq.methods.householder import compact
from jaxqr._lstsq.methods.solution import RankTest, Solution
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rank import HONEST_PIVOTS
from jaxqr._qr.sweeps import down, up
from jaxqr._target.thresholds import has_many_sides

_UNUSED, _RANK, _EXCHANGE, _SHORTEN = range(4)

# A pivot column that is made of larger multiples of A's than this has lost accuracy.
_MAX_GROWTH = 32


class _State(NamedTuple):
    columns: Array
    current: Array  # the pass
    used_in: Array  # the last pass in which each column was the pivot
    favoured: Array  # false for the columns that pass 1 takes only when no other is left


def _three_passes(start: Array, metric: Array, tolerance: Array | float) -> _State:
    """``start`` holds the columns. x is short in the sum of its squares times ``metric``."""
    n, m = len(metric), start.shape[1] - len(metric)
    rows, members = index(start[0]), index(start[:, 0])
    metric = pad(metric, m, 0)

    def step(_: Array, state: _State) -> _State:
        columns, current, used_in, favoured = state
        weights = jnp.where(current == _RANK, rows < m, metric)
        lengths = matvec(squared(columns), weights)
        waiting = (members < n) & (used_in != _RANK) & (used_in < current)
        waiting &= lengths > jnp.where(current == _RANK, tolerance**2, 0)
        merits = jnp.where(waiting, jnp.where(favoured | (current > _RANK), lengths, 0), -1)
        j = argmax(merits)
        found, length, v = pick(merits, j) >= 0, pick(lengths, j), pick(columns, j)
        sizes = squared(v) * jnp.where(current == _RANK, rows >= m, metric)
        i = argmax(sizes)

        # Elimination is Gram-Schmidt with a weight on the pivot's largest entry alone.
        weights = jnp.where((current == _EXCHANGE) & (rows != i), 0, weights)
        products = matvec(columns, divide(weights * v.conj(), length))
        used_in = jnp.where(found & (members == j), current, used_in)
        less = columns - divide(products, pick(products, j).real)[:, None] * v
        less = jnp.where((current == _EXCHANGE) & (rows == i), 0, less)
        columns = jnp.where((found & (used_in != current))[:, None], less, columns)

        # Rounding error in a null vector would let a large column stand in for a small one.
        following = current + (total(waiting.astype(jnp.int32)) <= 1)
        is_null = (following == _EXCHANGE) & (used_in == _UNUSED) & (members < n)
        columns = jnp.where(is_null[:, None] & (magnitude(columns) <= tolerance), 0, columns)
        state = _State(columns, following, used_in, favoured)
        if n <= HONEST_PIVOTS:
            return state

        # Large pivots can hide a dependency, as in Kahan's matrix. Start again, without its cause.
        has_grown = pick(sizes, i) > jnp.minimum(4 * length / tolerance**2, _MAX_GROWTH**2)
        again = (current == _RANK) & found & has_grown & pick(favoured, i - m)
        return select(again, first._replace(favoured=favoured & (members != i - m)), state)

    unused = jnp.zeros(start[:, 0].shape, jnp.int32)
    first = _State(start, unused[0] + _RANK, unused, unused == 0)
    return repeat(step, first, lambda state: state.current <= _SHORTEN, (n + 2) ** 2)


def solve(p: Problem, rcond: Array | None, with_q: bool) -> Solution:
    """B goes through the loop beside A. If it has many columns, A's factors solve for it after."""
    given, n = p.stacked(), p.a.shape[1]
    a, b = given if with_q else compact(p, *given)
    test = RankTest.of(p, jnp.sqrt(squared_lengths(a)), None)
    carries_b = not has_many_sides(*b.shape)
    upper = transpose(beside(divide(a, test.scales), b if carries_b else b[:, :0]))
    start = jnp.concatenate([upper, eye(len(upper), n, upper)], axis=1)
    metric = squared((tiny(a) / eps(a)) ** 0.5 / test.sizes)  # times a constant, to stay in range
    columns, _, used_in, _ = _three_passes(start, metric, test.tolerance)
    upper, lower = jnp.split(transpose(columns), [len(a)])
    lower, independent = divide(lower, test.scales[:, None]), used_in[:n] == _RANK
    lengths = jnp.where(independent, jnp.sqrt(squared_lengths(upper[:, :n])), 0)

    def factors(with_q: bool) -> Factors:
        made_of = lower[:, :n]
        z = jnp.where(independent, divide(made_of, nonzero(lengths)), 0)
        packed = jnp.where(independent, z, normalized(p.measure(made_of), core=2))
        # A solve takes the columns of Q in the order in which they were chosen: the longest first.
        place = places(-lengths)
        if not with_q:
            return Factors(unpermute(packed, place, 1), None, Conditioning.of(test.scales, z))
        q = jnp.where(independent, divide(upper[:, :n], nonzero(lengths)), 0)
        both = unpermute(jnp.concatenate([packed, q]), place, 1)
        return Factors(both[:n], both[n:])

    rest, x = upper[:, n:], -lower[:, n:]
    if not carries_b:
        z, q, *_ = factors(with_q=True)
        assert q is not None
        rest, t = down(q, b)
        x = matmul(z, t)

    def polished() -> Pair:
        q = factors(with_q=True).q
        assert q is not None
        return up(q, rest, None), x

    rank = total(independent.astype(jnp.int32))
    found = Solution(x, None, rank, lambda: factors(with_q), pivots=lengths)
    return found._replace(residual=rest, polished=polished) if with_q else found
