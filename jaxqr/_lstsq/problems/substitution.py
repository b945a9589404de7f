"""Least squares from a kept factorization: apply Qᴴ, then substitute back with R."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.indexing import pad, triu
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, eps, exponent, ldexp, scaled
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.methods import pivoted
from jaxqr._lstsq.plan import Plan, Route
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solve import fitted
from jaxqr._qr import implicit
from jaxqr._qr.rank import noise_level
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


def _solve(r: Array, c: Array, independence: Array) -> tuple[Array]:
    e, e_c = exponent(column_sizes(r)), exponent(column_sizes(c))
    x = ldexp(solve_triangular(scaled(r, -e), scaled(c, -e_c)), e_c - e[:, None])
    return (x * jnp.where(independence > noise_level(r), 1, jnp.nan),)


def _jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    (r, _, independence), (dr, dc, _) = args, tangents
    e = exponent(column_sizes(r))
    dx = solve_triangular(scaled(r, -e), dc - matmul(triu(dr), results[0]))
    return (scaled(dx, -e[:, None]) * jnp.where(independence > noise_level(r), 1, jnp.nan),)


_substitute = Operation(_solve, lambda r, c, _: [c], Rule(1, _jvp), columns=((1,), (0,)))


def _at_full_rank(a: Array, b: Array) -> Sequence[Array]:
    """x and the rank for a wide A, or NaN and −1 if its rows depend on each other.

    One huge column makes them look so to Householder QR. Pivoting then has the last word.
    """
    p = Problem(a, b)
    plan = Plan.of(p, None, "qr")
    return fitted(p, None, plan._replace(first=plan.last, last=Route(pivoted.solve)), "x", "rank")


def qr_solve(
    v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array, factored_in: np.dtype
) -> Array:
    """R has the rounding errors of the dtype that it was ``factored_in``, though b may be wider."""
    if 0 < len(r) == r.shape[1]:
        c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
        coarseness = eps(jnp.zeros((), factored_in)) / eps(r)
        return _substitute(r, c, lax.stop_gradient(independence / coarseness))[0]
    # In R, a row of rounding errors would pass for an equation in small units. So go back to A.
    a = implicit.multiply(v, t, pad(r, 0, len(b) - len(r)), signs, conjugate=False)
    x, _ = _at_full_rank(a, b)
    if jnp.finfo(factored_in).bits < jnp.finfo(a.dtype).bits:
        narrow = lax.stop_gradient(a if factored_in.kind == "c" else a.real).astype(factored_in)
        _, rank = _at_full_rank(narrow, narrow[:, :1])
        x *= jnp.where(rank < 0, jnp.nan, 1)
    return x
