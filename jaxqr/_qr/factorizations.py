"""Each factorization of one matrix as a transformable function: its kernel, rule and modes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair
from jaxqr._lanes.indexing import argsort, diagonal, permute_columns, triu, window, with_diagonal
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import all_finite, column_sizes, normalized, scaled
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.sums import total
from jaxqr._lanes.thresholds import is_tall
from jaxqr._qr import derivatives, gram_schmidt, implicit
from jaxqr._qr.factors import Algorithm, factorize, safe_exponents
from jaxqr._qr.givens import givens
from jaxqr._qr.householder import explicit_factors, householder
from jaxqr._qr.pivoted import triangularize_pivoted
from jaxqr._qr.rank import cutoff, noise_level, reveal_rank, unit_independence
from jaxqr._qr.tall import tall_qr
from jaxqr._qr.tsqr import tsqr
from jaxqr._transform.operation import Operation, Rule

ALGORITHMS: dict[str, Algorithm] = {
    "householder": householder,
    "tsqr": tsqr,
    "givens": givens,
    "cgs": gram_schmidt.classical,
    "mgs": gram_schmidt.modified,
    "cgs2": functools.partial(gram_schmidt.classical, passes=2),
}


METHODS = ("auto", *ALGORITHMS)


def reduced_factors(a: Array, method: str = "auto") -> tuple[Array, Array]:
    """The kernel of `qr`."""
    if method == "auto":
        return tall_qr(a) if is_tall(*a.shape[:2]) else factorize(householder, a)
    return factorize(ALGORITHMS[method], a)


def _completed(q: Array, r: Array) -> tuple[Array, Array]:
    """Extend reduced factors by reflectors, so that every method completes Q in the same way."""
    m, k = q.shape
    if m == k:
        return q, r
    rest = implicit.complete_q(*implicit.factor(q)[1:4])[:, k:]
    return jnp.concatenate([q, rest], axis=1), jnp.pad(r, ((0, m - k), (0, 0)))


def _in_mode(
    kernel: Callable[[Array], tuple[Array, Array]], a: Array, mode: str, shards: Shards = WHOLE
) -> Sequence[Array]:
    if a.size == 0:
        q, r = a[:, :0], a[:0]
    elif mode == "r":
        rule = derivatives.qr_rule(r_first=True, shards=shards)
        return Operation(lambda a: kernel(a)[1:], rule, lambda a: kernel(a)[::-1])(a)
    else:
        q, r = Operation(kernel, derivatives.qr_rule(shards=shards))(a)
    return _completed(q, r) if mode == "complete" else (r,) if mode == "r" else (q, r)


def qr(a: Array, mode: str, method: str) -> Sequence[Array]:
    """(Q, R), or (R,) in mode "r"."""
    m, n = a.shape
    if mode == "complete" and method in ("auto", "householder") and m > n:
        r, *reflectors, _ = implicit.factor(a)  # the reflectors are at hand already
        return implicit.complete_q(*reflectors), jnp.pad(r, ((0, m - n), (0, 0)))
    return _in_mode(functools.partial(reduced_factors, method=method), a, mode)


def qr_of_shards(a: Array, mode: str, shards: Shards) -> Sequence[Array]:
    """`qr` from one device's rows: one level of TSQR, with a block on each device."""
    if shards.axis_name is None:
        return qr(a, mode, "auto")

    def kernel(a: Array) -> tuple[Array, Array]:
        local_q, local_r = reduced_factors(a)
        q, r = reduced_factors(shards.stack(local_r))
        mine = window(q, lax.axis_index(shards.axis_name) * len(local_r), len(local_r))
        return matmul(local_q, mine), r

    return _in_mode(kernel, a, mode, shards)


def qr_banded(a: Array, subdiagonals: int, mode: str) -> Sequence[Array]:
    algorithm = functools.partial(givens, subdiagonals=subdiagonals)
    return _in_mode(functools.partial(factorize, algorithm), triu(a, -subdiagonals), mode)


def _pivoted(a: Array, rcond: Array | None) -> tuple[Array, ...]:
    sizes = column_sizes(a)
    e = safe_exponents(sizes)
    hs, r, order = triangularize_pivoted(scaled(a, -e), lambda norms: scaled(norms, e))
    q, r = explicit_factors(hs, r)
    unit = normalized(r, core=2)
    r = scaled(r, jnp.take_along_axis(e, order, axis=0))
    pivots = lax.cummin(diagonal(r).real)  # rounding can put tied pivots out of order
    if rcond is None:
        doubtful = unit_independence(unit) <= noise_level(a)
        full = jnp.full(a.shape[2:], len(r), jnp.int32)
        rank = repair(doubtful, lambda: reveal_rank(unit, noise_level(a)).rank, full)
    else:
        rank = total((pivots > cutoff(rcond) * pivots[0]).astype(jnp.int32))
    ok = all_finite(sizes)
    return *nan_unless(ok, (q, with_diagonal(r, pivots))), order, jnp.where(ok, rank, -1)


def _pivoted_jvp(args: Any, results: Sequence[Array], tangents: Any) -> tuple[Array, Array]:
    q, r, order, _ = results
    return derivatives.qr_jvp(q, r, permute_columns(tangents[0], order))


def _pivoted_vjp(args: Any, results: Sequence[Array], cotangents: Sequence[Array]) -> Array:
    q, r, order, _ = results
    return permute_columns(derivatives.qr_vjp(q, r, cotangents[0], cotangents[1]), argsort(order))


def qr_pivoted(a: Array, rcond: Array | None, mode: str) -> Sequence[Array]:
    if a.size == 0:
        q, r, order, rank = a[:, :0], a[:0], jnp.arange(a.shape[1], dtype=jnp.int32), jnp.int32(0)
    else:
        operation = Operation(_pivoted, Rule(2, _pivoted_jvp, _pivoted_vjp))
        q, r, order, rank = operation(a, lax.stop_gradient(rcond))
    return *(_completed(q, r) if mode == "complete" else (q, r)), order, rank
