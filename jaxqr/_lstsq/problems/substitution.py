"""Least squares from a kept factorization: apply Qᴴ, then substitute back with R."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import triu
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, ldexp, scaled
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.solve import lstsq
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


def qr_solve(v: Array, t: Array, b: Array, r: Array, signs: Array, independence: Array) -> Array:
    c = implicit.multiply(v, t, b, signs, conjugate=True)[: len(r)]
    if len(r) < r.shape[1] or r.size == 0:
        return lstsq(r, c, method="qr")[0]
    return _substitute(r, c, lax.stop_gradient(independence))[0]
