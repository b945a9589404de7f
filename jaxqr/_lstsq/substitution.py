"""Back substitution with a kept R, as a transformable function."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import triu
from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, ldexp, scaled
from jaxqr._lanes.triangular import solve_triangular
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


def substitute(r: Array, c: Array, independence: Array) -> Array:
    """R⁻¹ C, or NaN if ``independence`` shows R to be singular."""
    return _substitute(r, c, lax.stop_gradient(independence))[0]
