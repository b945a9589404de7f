"""Each factorization of one matrix as a transformable function: its kernels, rule and modes."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import diagonal, steps, triu, with_diagonal
from jaxqr._lanes.permutations import permute, unpermute
from jaxqr._lanes.scaling import at_safe_scale, normalized, scaled
from jaxqr._lanes.sums import running_least
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._qr import derivatives, gram_schmidt, implicit
from jaxqr._qr.cholesky_qr import cholesky_qr
from jaxqr._qr.factors import Algorithm, factorize, positive_diagonal
from jaxqr._qr.givens import givens
from jaxqr._qr.householder import householder
from jaxqr._qr.pivoted import pivoted_qr
from jaxqr._qr.rank import cutoff, independence, noise_level, probes, reveal_rank
from jaxqr._qr.tsqr import tsqr
from jaxqr._target.policy import carries_identity_for_rule
from jaxqr._target.thresholds import is_tall
from jaxqr._transform import foreign
from jaxqr._transform.foreign import Routine
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.rules import Rule


def by_reflectors(a: Array) -> tuple[Array, Array]:
    """Householder QR, in blocks of rows if sums over them all would lose accuracy."""
    return tsqr(a) if is_tall(*a.shape[:2]) else householder(a)


ALGORITHMS: dict[str, Algorithm] = {
    "auto": by_reflectors,
    "householder": householder,
    "tsqr": tsqr,
    "givens": givens,
    "cgs": gram_schmidt.classical,
    "mgs": gram_schmidt.modified,
    "cgs2": functools.partial(gram_schmidt.classical, passes=2),
}


def reduced_factors(a: Array, method: str = "auto", **options: Any) -> tuple[Array, Array]:
    return factorize(functools.partial(ALGORITHMS[method], **options), a)


def _fast(a: Array, method: str, **options: Any) -> Attempt:
    return cholesky_qr(a) if method == "auto" and is_tall(*a.shape[:2]) else None


def placeholders(a: Array, *args: Any, **options: Any) -> tuple[Array, Array]:
    k = min(a.shape)
    return a[:, :k], a[:k]


def _factors_for_rule(a: Array, method: str, **options: Any) -> tuple[Array, Array]:
    """Q and R when only R was asked for, and Q is needed just for its derivative."""
    if method == "auto" and a.ndim == 2 and carries_identity_for_rule(*a.shape):
        return reduced_factors(a, "householder", carry=True)
    return reduced_factors(a, method, **options)


_reduced = Operation(reduced_factors, placeholders, derivatives.QR_RULE, _fast)
_r_alone = dataclasses.replace(_reduced, full=_factors_for_rule)


def completed(q: Array) -> Array:
    """Extend orthonormal columns to a basis by reflectors, in the same way for every method."""
    m, k = q.shape
    if m == k:
        return q
    (whole,) = implicit.complete_q(*implicit.factor(q, wanted=(1, 2, 3)))
    return jnp.concatenate([q, whole[:, k:]], axis=1)


def _complete_factors(q: Array, r: Array) -> tuple[Array, Array]:
    return completed(q), jnp.pad(r, ((0, len(q) - len(r)), (0, 0)))


def _by_routine(kernel: Routine, a: Array) -> list[Array]:
    """The reduced Q and R by a caller's routine."""

    def algorithm(a: Array) -> tuple[Array, Array]:
        q, r = placeholders(a)
        return positive_diagonal(*foreign.call(kernel, a, {"Q": q, "R": r}))

    return foreign.with_rule(derivatives.QR_RULE, functools.partial(factorize, algorithm), a)


def qr(
    a: Array, mode: str, method: str, kernel: Routine | None = None, **options: Any
) -> Sequence[Array]:
    """(Q, R), or (R,) in mode "r"."""
    m, n = a.shape
    if kernel is not None and a.size:
        q, r = _by_routine(kernel, a)
    elif mode == "complete" and method in ("auto", "householder") and m > n:
        r, *reflectors = implicit.factor(a, wanted=(0, 1, 2, 3))  # these are at hand already
        return *implicit.complete_q(*reflectors), jnp.pad(r, ((0, m - n), (0, 0)))
    elif mode == "r":
        return _r_alone(a, wanted=(1,), method=method, **options)
    else:
        q, r = _reduced(a, method=method, **options)
    if mode == "complete":
        return _complete_factors(q, r)
    return (r,) if mode == "r" else (q, r)


def qr_banded(a: Array, subdiagonals: int, mode: str) -> Sequence[Array]:
    return qr(triu(a, -subdiagonals), mode, "givens", subdiagonals=subdiagonals)


def _pivoted(a: Array) -> tuple[Array, ...]:
    """Q, R, the order, and R with unit columns."""
    a, e, finite = at_safe_scale(a)
    q, r, order = pivoted_qr(a, lambda norms, order: scaled(norms, permute(e, order)))
    unit, r = normalized(r, core=2), scaled(r, permute(e, order))
    r = with_diagonal(r, running_least(diagonal(r).real))  # rounding can disorder tied pivots
    q, r, unit = nan_unless(finite, (q, r, unit))
    return q, r, order, unit


def _pivoted_jvp(args: Any, results: Sequence[Array], tangents: Any) -> tuple[Array, Array]:
    q, r, order, _ = results
    return derivatives.qr_jvp(permute(args[0], order, 1), q, r, permute(tangents[0], order, 1))


def _pivoted_vjp(args: Any, results: Sequence[Array], cotangents: Sequence[Array]) -> Array:
    q, r, order, _ = results
    a_bar = derivatives.qr_vjp(permute(args[0], order, 1), q, r, cotangents[0], cotangents[1])
    return unpermute(a_bar, order, 1)


def _full_rank(r: Array) -> Attempt:
    trusted = independence(solve_triangular(r[:, : len(r)], probes(r))) > noise_level(r)
    return [jnp.full(trusted.shape, len(r), jnp.int32)], trusted


_with_pivots = Operation(
    _pivoted,
    lambda a: (*placeholders(a), steps(a.shape[1]), placeholders(a)[1]),
    Rule(2, _pivoted_jvp, _pivoted_vjp, optional=(0,)),
)
_rank = Operation(
    lambda r: [reveal_rank(r, r.shape[1], noise_level(r)).rank],
    lambda r: [jnp.int32(0)],
    fast=_full_rank,
)


def qr_pivoted(a: Array, rcond: Array | None, mode: str) -> Sequence[Array]:
    q, r, order, *unit = _with_pivots(a, wanted=() if rcond is None else (0, 1, 2))
    pivots = lax.stop_gradient(r.diagonal().real)
    if rcond is None:
        (rank,) = _rank(lax.stop_gradient(unit[0]))
    else:
        rank = (pivots > cutoff(rcond) * pivots[:1]).sum(dtype=jnp.int32)
    rank = jnp.where(jnp.isnan(pivots[:1]).any(), -1, rank)
    return *(_complete_factors(q, r) if mode == "complete" else (q, r)), order, rank
