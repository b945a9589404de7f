"""Least squares with x ≥ 0: reduce A once, then search each column of B by itself.

The derivative is that of least squares on the columns in use, on which Aᵀ W (b − A x) = λ x.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import beside, diagonal, eye
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, nonzero, norm, scaled
from jaxqr._lanes.sums import least
from jaxqr._lstsq.methods.stiffness import is_uneven
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems.active_set import search
from jaxqr._lstsq.units import Units
from jaxqr._qr.householder import triangularize
from jaxqr._target.primitives import precision_of
from jaxqr._target.thresholds import SMALL_STEPS
from jaxqr._transform.operation import Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.primitive import numpy_semantics


def _is_wide(p: Problem) -> bool:
    return p.is_wide and p.ridge is None


def _triangle(p: Problem, system: Array) -> Array:
    """[R QᵀB], by reflecting into n extra rows on top: those of the ridge, or else zeros.

    A row of A as the pivot would mix its part of B, however large, into unrelated columns.
    """
    n = p.a.shape[1]
    top = p.measure(eye(n, system.shape[1], system)) * (0 if p.ridge is None else jnp.sqrt(p.ridge))
    return triangularize(jnp.concatenate([top, system]), n)[1]


def _reduce(given: Problem) -> tuple[Array, Array, Array]:
    """R, QᵀB and |A|ᵀ|B|, scaled by `Units`.

    The search does not keep the digits of each row. So R is NaN if rows that weigh less than eps
    times others may decide x.
    """
    units = Units.of(given)
    valid = units.valid
    p, n = units.problem(given.without_unused_rows()), given.a.shape[1]
    system = p.whiten(beside(p.a, p.b))
    r, c = jnp.split(system if _is_wide(p) else _triangle(p, system), [n], axis=1)
    if p.weights is not None:
        weak = least(abs(diagonal(r)) / nonzero(norm(r[:, : len(r)], core=2))) < eps(r) ** 0.5
        valid &= ~((weak | _is_wide(p)) & is_uneven(given, 1 / eps(r)))
    return nan_unless(valid, r), c, inner(abs(p.whiten(p.a)), abs(p.whiten(p.b)))


def _reduce_placeholders(p: Problem) -> list[Array]:
    (m, n), k = p.a.shape, p.b.shape[1]
    size = m if _is_wide(p) else n
    return [jnp.zeros(shape, p.a.dtype) for shape in [(size, n), (size, k), (n, k)]]


_reduced = Operation(_reduce, _reduce_placeholders, columns=((1,), (1, 2)))
_search = Operation(
    search, lambda r, c, reach: (jnp.zeros_like(reach), r.T, jnp.int32(0)), tiling=SMALL_STEPS
)


@jax.custom_jvp
def _tied(p: Problem, x: Array, z: Array) -> Array:
    """x as a function of the problem. ``z`` has a Z for each of its columns."""
    return x


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (p, _, z), x = primals, _tied(*primals)

    def slope(p: Problem) -> Array:
        return p.correlate(p.residual(x)) - p.penalty(x)

    def solve(z: Array, g: Array) -> Array:
        return matmul(z, inner(z, g[:, None]))[:, 0]

    # Z is zero on the columns that are not in use, so the solve neither reads nor moves them.
    with precision_of([x]), numpy_semantics():
        g = jax.jvp(slope, (p,), tangents[:1])[1]
        return x, lax.custom_linear_solve(
            p.normal, g, lambda _, g: jax.vmap(solve, (0, 1), 1)(z, g), symmetric=True
        )


def nnls(a: Array, b: Array, weights: Array | None, ridge: Array | None) -> Sequence[Array]:
    given = placed_alike(Problem.of(a, b, weights, ridge))
    units = Units.of(given)
    x, z, rank = jax.vmap(_search, (None, 1, 1), [1, 0, 0])(*_reduced(lax.stop_gradient(given)))
    p = units.for_derivative(given)
    x = _tied(p, x, z) * jnp.where(rank < 0, jnp.nan, 1)
    misfit = given.misfit(scaled(p.residual(x), units.b))
    return units.times_x(x), misfit, rank
