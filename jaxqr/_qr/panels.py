"""Reflectors in panels, H₁ H₂ ⋯ = I − V T Vᴴ, which act on a large matrix by products.

These are Schreiber and Van Loan's compact WY blocks (1989).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import index, pad, steps, window, with_diagonal
from jaxqr._lanes.products import long_outer, matmul, outer
from jaxqr._lanes.scaling import nonzero
from jaxqr._lanes.sums import combined
from jaxqr._lanes.triangular import invert_triangular
from jaxqr._qr.reflectors import Reflector, fold_columns
from jaxqr._target import policy, thresholds


def wy_triangle(v: Array, tau: Array) -> Array:
    """The upper triangle T, from T⁻¹ + T⁻ᴴ = VᴴV."""
    return invert_triangular(with_diagonal(long_outer(v, v).conj(), 1 / tau))


def triangles(v: Array, tau: Array, width: int) -> Array:
    """The T of each panel of ``width`` reflectors.

    They are formed one after another, because a batch of triangular solves can deadlock a CPU.
    """
    panels = _grouped(v, width), nonzero(_grouped(tau, width))
    return lax.map(lambda panel: wy_triangle(*panel), panels)


def _grouped(x: Array, width: int) -> Array:
    return pad(x, 0, -len(x) % width).reshape(-1, width, *x.shape[1:])


def _is_split(x: Array) -> bool:
    """Whether products take the real and imaginary parts of X side by side, as real numbers."""
    return jnp.iscomplexobj(x) and policy.prefers_real_products()


def _real_rows(x: Array) -> Array:
    return jnp.concatenate([x.real, x.imag], 1) if _is_split(x) else x


def _real_map(x: Array) -> Array:
    """The matrix that does to `_real_rows` what X does to rows."""
    return _real_rows(jnp.concatenate([x, lax.complex(-x.imag, x.real)])) if _is_split(x) else x


def _in_parts(columns: Array) -> list[Array]:
    """The `_real_rows` of the columns, cut into the parts that `long_outer` would sum over.

    Cutting them ahead of the loop spares it a copy in each step.
    """
    columns = _real_rows(columns)
    m = columns.shape[1]
    size = policy.terms_per_product(m, thresholds.PANEL)
    return jnp.split(
        columns, list(range(size, m, size)) if m <= policy.kept_parts() * size else [], 1
    )


def _from_parts(parts: list[Array], like: Array) -> Array:
    columns = jnp.concatenate(parts, 1)
    return lax.complex(*jnp.split(columns, 2, 1)) if _is_split(like) else columns


def _reflect(v: Array, t: Array, parts: list[Array], *, adjoint: bool = False) -> list[Array]:
    vs, t = lax.split(_real_map(v), [part.shape[1] for part in parts], 1), _real_map(t.conj())
    overlaps = combined([long_outer(part, v) for part, v in zip(parts, vs, strict=True)])
    weights = matmul(overlaps, t) if adjoint else outer(overlaps, t)
    return [part - matmul(weights, v) for part, v in zip(parts, vs, strict=True)]


def fold_panels(columns: Array, count: int, width: int) -> tuple[Array, Reflector, Array]:
    """As `fold_columns`, a panel at a time. It also returns the T of each panel.

    A last panel that is not full is filled with zero columns. Their reflectors change only the
    rows after the first ``count``.
    """
    n, firsts = len(columns), steps(-(-count // width)) * width

    def step(parts: list[Array], first: Array) -> tuple[list[Array], Any]:
        panel = _from_parts([window(part, first, width) for part in parts], columns)
        _, hs = fold_columns(jnp.where(first + index(panel) < count, panel, 0), width, first)
        t = wy_triangle(hs.v, hs.tau)
        return _reflect(hs.v, t, parts, adjoint=True), (hs, t)

    start = _in_parts(pad(columns, 0, max(len(firsts) * width - n, 0)))
    parts, (hs, ts) = lax.scan(step, start, firsts)
    hs = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], hs)
    return _from_parts(parts, columns)[:n], hs, ts


def multiply_panels(v: Array, ts: Array, columns: Array) -> Array:
    """H₁ H₂ ⋯ applied to ``columns``."""
    panels = _grouped(v, ts.shape[1]), ts
    parts, _ = lax.scan(
        lambda c, h: (_reflect(*h, c), None), _in_parts(columns), panels, reverse=True
    )
    return _from_parts(parts, columns)
