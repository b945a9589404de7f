"""Q in compact WY form, Q = (I − V T Vᴴ) diag(signs, 1, …, 1), and its derivative.

The first k columns of that equation say that I − Q₁ diag(signs) = V U with U = T V₁ᴴ, V₁ being the
top of V. That is an LU factorization, so dV and dT follow from dQ₁ by the rule for LU
(Papanicolopulos, arXiv:2409.13374, differentiates the same form).
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, diagonal, eye, pad, transpose, triu
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import at_safe_scale, column_sizes, safe_exponents, scaled
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr import derivatives
from jaxqr._qr.householder import signs, triangularize
from jaxqr._qr.panels import wy_triangle
from jaxqr._qr.rank import unit_independence
from jaxqr._transform.operation import Operation
from jaxqr._transform.rules import Rule


def _factor(a: Array) -> tuple[Array, ...]:
    a, e, finite = at_safe_scale(a)
    hs, r = triangularize(a, min(a.shape[:2]))
    sign = signs(hs.beta)
    r = triu(sign[:, None] * r)
    return nan_unless(
        finite,
        (scaled(r, e), transpose(hs.v), wy_triangle(hs.v, hs.tau), sign, unit_independence(r)),
    )


def _factor_placeholders(a: Array) -> tuple[Array, ...]:
    k = min(a.shape)
    return a[:k], a[:, :k], a[:k, :k], diagonal(a).real, jnp.ones((), a.real.dtype)


def _lu(v: Array, t: Array, sign: Array) -> tuple[Array, Array, Array, Array]:
    """Return Q₁, U, U⁻¹ and V₁⁻¹ of the LU factorization described above."""
    m, k = v.shape[:2]
    u = outer(t, v[:k])
    q = (eye(m, k, v) - matmul(v, u)) * sign
    return q, u, invert_triangular(u), invert_triangular(v[:k], lower=True)


def _jvp(args: Any, results: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, ...]:
    r, v, t, sign, _ = results
    q, u, u_inverse, v_inverse = _lu(v, t, sign)
    dq, dr = derivatives.qr_jvp(args[0], q, r, tangents[0])
    y = matmul(-dq * sign, u_inverse)
    x = triu(matmul(v_inverse, y[: len(r)]))
    dv = y - matmul(v, x)
    return dr, dv, outer(matmul(x, u) - outer(t, dv[: len(r)]), v_inverse)


def _vjp(args: Any, results: Sequence[Array], cotangents: Sequence[Array]) -> Array:
    r, v, t, sign, _ = results
    r_bar, v_bar, t_bar = cotangents
    q, u, u_inverse, v_inverse = _lu(v, t, sign)
    below = len(v) - len(r)
    u_bar = matmul(t_bar, v_inverse)
    v_bar = v_bar - pad(inner(u_bar, t), 0, below)
    x_bar = triu(outer(u_bar, u) - inner(v, v_bar))
    y_bar = v_bar + pad(inner(v_inverse, x_bar), 0, below)
    return derivatives.qr_vjp(args[0], q, r, -outer(y_bar, u_inverse) * sign, r_bar)


def _signed(x: Array, sign: Array) -> Array:
    return x * (1 + pad(sign - 1, 0, len(x) - len(sign)))[:, None]


def _apply(v: Array, t: Array, sign: Array, x: Array, *, conjugate: bool) -> tuple[Array]:
    sizes = column_sizes(lax.stop_gradient(x))
    e = safe_exponents(sizes)
    x = scaled(x, -e)
    if conjugate:
        y = _signed(x - matmul(v, matmul(adjoint(t), inner(v, x))), sign)
    else:
        x = _signed(x, sign)
        y = x - matmul(v, matmul(t, inner(v, x)))
    return (scaled(y, e) * jnp.where(jnp.isfinite(sizes), 1, jnp.nan),)


def _complete(v: Array, t: Array, sign: Array) -> tuple[Array]:
    q = eye(len(v), len(v), v) - outer(matmul(v, t), v)
    return (transpose(_signed(transpose(q), sign)),)


# R, V, T, the signs, and the `unit_independence` of R.
factor = Operation(_factor, _factor_placeholders, Rule(3, _jvp, _vjp))
complete_q = Operation(_complete, lambda v, t, sign: [eye(len(v), len(v), v)])
_multiply = Operation(_apply, lambda v, t, sign, x, conjugate: [x], columns=((3,), (0,)))


def multiply(v: Array, t: Array, x: Array, sign: Array, conjugate: bool) -> Array:
    """Q x, or Qᴴ x."""
    return _multiply(v, t, lax.stop_gradient(sign), x, conjugate=conjugate)[0]
