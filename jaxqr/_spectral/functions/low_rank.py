"""The best approximation of rank k, from the SVD."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.indexing import adjoint, pad, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import divide
from jaxqr._spectral.gaps import value_noise
from jaxqr._spectral.singular.operations import svd
from jaxqr._transform.foreign import Routine
from jaxqr._transform.operation import Operation


def _has_gap(a: Array, u: Array, s: Array, v: Array, k: int) -> Array:
    """Whether σₖ is above σₖ₊₁ by more than rounding. After the last singular value comes zero."""
    u, s, v = u[:, k - 1 : k + 1], s[k - 1 : k + 1], v[:, k - 1 : k + 1]
    s, noise = (pad(y, 0, 2 - len(s)) for y in (s, value_noise(a, u, v, s)))
    return s[0] - s[1] > noise[0] + noise[1]


def _moved_basis(a: Array, u: Array, s: Array, v: Array, k: int, order: int) -> Array:
    """An orthonormal basis for the first k left singular vectors of A + Δ, to this order in Δ.

    Those vectors span X = Uₖ + P and the right ones Y = Vₖ + Q, with P ⟂ Uₖ and Q ⟂ Vₖ, where

        P Sₖ − A Q = ΔY − X UₖᴴΔY        Q Sₖ − Aᴴ P = ΔᴴX − Y VₖᴴΔᴴX

    Each step solves these with the last X and Y on the right, and gains an order. That divides by
    the gaps between kept and dropped values, and by no others.
    """
    (kept_u, rest_u), (kept_v, rest_v) = (jnp.split(w, [k], axis=1) for w in (u, v))
    moved = change(a) * jnp.where(_has_gap(a, u, s, v, k), 1, jnp.nan)
    ratios = s[k:, None] / s[:k]
    resonance = ratios / ((1 - ratios) * (1 + ratios))
    x, y = kept_u, kept_v
    for _ in range(order):
        f, g = matmul(moved, y), inner(moved, x)
        f = divide(f - matmul(x, inner(kept_u, f)), s[:k])
        g = divide(g - matmul(y, inner(kept_v, g)), s[:k])
        along_u, along_v = inner(rest_u, f), inner(rest_v, g)
        x = kept_u + f + matmul(rest_u, resonance * (ratios * along_u + along_v))
        y = kept_v + g + matmul(rest_v, resonance * (ratios * along_v + along_u))
    for _ in range(order.bit_length() - 1):  # XᴴX = I to first order, and each step doubles that
        x -= matmul(x, change(inner(x, x))) / 2
    return x


def _low_rank(a: Array, u: Array, s: Array, vh: Array, k: int, order: int) -> tuple[Array, Array]:
    left = _moved_basis(a, u, s, adjoint(vh), k, order) if order and 0 < k < len(a) else u[:, :k]
    return left, inner(left, a)


_operation = Operation(
    _low_rank, lambda a, *_, k, order: (zeros(len(a), k, a), zeros(k, a.shape[1], a))
)


def low_rank(a: Array, k: int, kernel: Routine | None) -> Sequence[Array]:
    return _operation(a, *svd(lax.stop_gradient(a), kernel), k=k, order=0)
