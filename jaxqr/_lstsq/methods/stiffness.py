"""Whether weights are so far apart that an ordinary fit cannot be trusted."""

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repair
from jaxqr._lanes.indexing import transpose
from jaxqr._lanes.products import matvec
from jaxqr._lanes.scaling import column_sizes, divide, eps, nonzero, normalized, squared
from jaxqr._lanes.sums import argmax, largest, pick, total
from jaxqr._lstsq.boundary import Fit
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units


def _harmless_ratio(p: Problem) -> float:
    """The largest ratio of two weights that an ordinary fit may have.

    A ratio ρ can magnify the rounding error of x by √ρ, and that of its derivative by ρ.
    """
    return eps(p.a) ** -0.4


def _heavy_and_light(p: Problem) -> tuple[Array, Array, Array]:
    """Masks of the heavy and the light rows, and the column sizes that rows were measured in.

    A row is light if its weighted size is far below that of the largest, but not zero.
    """
    assert p.weights is not None
    units = nonzero(p.shards.max(column_sizes(p.a)))
    sizes = jnp.sqrt(p.weights) * column_sizes(transpose(divide(p.a, units)))
    heavy = sizes * _harmless_ratio(p) ** 0.5 > p.shards.max(largest(sizes))
    return heavy, ~heavy & (sizes > 0), units


def _count(p: Problem, rows: Array) -> Array:
    return p.shards.sum(total(rows.astype(jnp.int32)))


def _outweighed(given: Problem, found: Fit, scale_a: bool) -> Array:
    """Whether the light rows decide the least determined direction of x, or the misfit."""
    p = Units.of(given, scale_a).problem(given.without_unused_rows())
    heavy, _, units = _heavy_and_light(p)
    z = units[:, None] * found.z
    weakest = matvec(found.z, normalized(pick(z, argmax(column_sizes(transpose(z))))).conj())
    shares = squared(matvec(p.whiten(p.a), weakest))  # they add up to 1, with the ridge's
    held = p.shards.sum(total(jnp.where(heavy, shares, 0))) > 0.25
    return ~held | (_count(p, heavy) <= len(z))


def _is_spread(given: Problem, ratio: float) -> Array:
    heaviest, lightest = given.extreme_weights()
    return heaviest > ratio * lightest


def is_uneven(given: Problem, ratio: float | None = None) -> Array:
    """Whether the weights are far apart, and do not just even out rows in different units."""
    light = _heavy_and_light(given.without_unused_rows())[1]
    return _is_spread(given, ratio or _harmless_ratio(given)) & (_count(given, light) > 0)


def is_stiff(given: Problem, found: Fit, scale_a: bool) -> Array:
    """Whether the weights may have cost this fit its rank or its accuracy."""
    if given.is_wide:  # the fast methods do not mix its rows, but their derivative does
        return _is_spread(given, 1 / eps(given.a))
    spread, regular = _is_spread(given, _harmless_ratio(given)), found.rank == given.full_rank
    return repair(spread & regular, lambda: _outweighed(given, found, scale_a), spread)
