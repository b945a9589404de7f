"""Least squares with x ≥ 0: reduce A once, then search each column of B by itself.

The derivative is that of least squares on the columns in use.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import beside, diagonal, eye, transpose
from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import column_sizes, eps, nonzero, norm, scaled
from jaxqr._lanes.sums import largest, least, some
from jaxqr._lstsq.augmented import Augmented, Conditioning, Factors, Pair, System
from jaxqr._lstsq.problem import Problem, Units
from jaxqr._lstsq.problems.active_set import search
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


def _has_drowned_rows(given: Problem) -> Array:
    """Whether the weights are over 1/eps apart, and do not just even out rows in other units."""
    p, (heaviest, lightest) = given.without_unused_rows(), given.extreme_weights()
    sizes = column_sizes(transpose(p.whiten(p.a / nonzero(column_sizes(p.a)))))
    is_light = (sizes > 0) & (sizes <= eps(sizes) ** 0.2 * largest(sizes))
    if p.counted is not None:  # the size of a penalty is part of its weight
        heaviest = scaled(heaviest, 2 * abs(p.excess_of_penalty()))
    return (heaviest * eps(sizes) > lightest) & some(is_light)


def _reduce(given: Problem) -> tuple[Array, Array, Array]:
    """R, QᵀB and |A|ᵀ|B|, scaled by `Units`.

    The search does not keep the digits of each row. So R is NaN if rows that weigh less than eps
    times others may decide x.
    """
    units, valid, _ = Units.of(given)
    p, n = units.problem(given.without_unused_rows()), given.a.shape[1]
    system = p.whiten(beside(p.a, p.b))
    r, c = jnp.split(system if _is_wide(p) else _triangle(p, system), [n], axis=1)
    if p.weights is not None:
        weak = least(abs(diagonal(r)) / nonzero(norm(r[:, : len(r)], core=2))) < eps(r) ** 0.5
        valid &= ~((weak | _is_wide(p)) & _has_drowned_rows(given))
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
def _tied(p: Problem, x: Array, z: Array) -> Pair:
    """The residual and x, as functions of a problem with one column b. Z is that of `search`."""
    return p.residual(x), x


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    p, _, z = primals

    def solve(p: Problem) -> Pair:
        # Z is zero on the columns that are not in use, so the solve neither reads nor moves them.
        m = lax.stop_gradient(p).with_ridge_on_top()[0]
        factors = Factors(z, conditioning=Conditioning.of(norm(m, core=2), z))
        return System(p, Augmented(m, factors), smooth=True).solve(p.b, None)

    with precision_of([z]), numpy_semantics():
        (r, _), moved = jax.jvp(solve, (p,), tangents[:1])
        return (r, _tied(*primals)[1]), moved


def nnls(given: Problem) -> Sequence[Array]:
    given = placed_alike(given)
    units = Units.of(given)[0]
    x, z, rank = jax.vmap(_search, (None, 1, 1))(*_reduced(lax.stop_gradient(given)))
    p = units.for_derivative(given)
    missing = None if p.missing is None else jnp.broadcast_to(p.missing, p.b.shape)

    def column(b: Array, missing: Array | None, x: Array, z: Array) -> Pair:
        missing = None if missing is None else missing[:, None]
        r, x = _tied(p._replace(b=b[:, None], missing=missing), x[:, None], z)
        return r[:, 0], x[:, 0]

    r, x = jax.vmap(column, (1, 1, 0, 0), 1)(p.b, missing, x, z)
    known = jnp.where(rank < 0, jnp.nan, 1)
    return units.times_x(known * x), given.misfit(scaled(known * r, units.b)), rank
