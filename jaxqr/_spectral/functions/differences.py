"""Divided differences f[x₀, …, xₖ] of a function that JAX can differentiate.

Each is a quotient of two of the order below, which cancels when the points are close. It is also
the mean of f⁽ᵏ⁾/k! between the points, which a quadrature finds only when they are close. How close
depends on f: 10⁻⁸ and 2·10⁻⁸ are far apart for log, and all but equal for exp. Nor can samples
tell: a step between two flat stretches passes for a line. So both are worked out, and the quotient
has the last word. The quadrature is taken only if it lies within the quotient's rounding error.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import select
from jaxqr._lanes.scaling import divide, eps, magnitude, nonzero
from jaxqr._lanes.sums import combined
from jaxqr._spectral.functions.running_error import rounding_error
from jaxqr._target.fusion import stored

Function = Callable[[Array], Array]

# One operation may make many roundings: XLA's log-gamma makes 55. This many are allowed for
# wherever the samples give no reason to doubt the quadrature.
_SLOPPINESS = 64


def _derivative(f: Function, k: int) -> Function:
    """From f⁽ᵏ⁻¹⁾/(k − 1)! to f⁽ᵏ⁾/k!."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1] / k


def _along_axes(v: Array, k: int) -> list[Array]:
    """The vector along each axis of a table of order k."""
    return [jnp.expand_dims(v, [j for j in range(k + 1) if j != i]) for i in range(k + 1)]


def _quadrature(g: Function, x: Array, at_x: Array, k: int) -> tuple[Array, Array]:
    """The mean of g between k + 1 points, and how far g bends away from a line there.

    The rule takes the points themselves and one more towards each. For k = 1 it is Lobatto's, of
    degree 5, and otherwise it has degree 2.
    """
    first, *others = _along_axes(x, k)
    inward = (1 - (k + 4) ** -0.5) / (k + 1)
    samples = stored(g(first + combined([inward * (other - first) for other in others])))
    inside = combined([samples.swapaxes(0, i) / (k + 1) for i in range(k + 1)])
    excess = combined(_along_axes(at_x / (k + 1), k)) - inside
    return inside + 2 / ((k + 2) * (k + 3)) * excess, magnitude(excess)


def _quotient(table: Array, noise: Array, x: Array, k: int) -> tuple[Array, Array, Array]:
    """The difference of two entries of ``table``, its noise, and the gap: the widest there is."""
    points, found = _along_axes(x, k), None
    for i, j in itertools.combinations(range(k + 1), 2):
        difference = jnp.expand_dims(table, i) - jnp.expand_dims(table, j)
        error = jnp.expand_dims(noise, i) + jnp.expand_dims(noise, j)
        new = difference, error, points[j] - points[i]
        found = new if found is None else select(abs(new[2]) > abs(found[2]), new, found)
    assert found is not None
    return found


def divided_differences(f: Function, x: Array, order: int) -> list[Array]:
    """For each k up to ``order``, the table with k + 1 axes of f[xᵢ, xⱼ, …]."""
    tables, g = [stored(f(x))], f
    if order == 0:
        return tables
    noise = stored(rounding_error(f, x))
    for k in range(1, order + 1):
        g = _derivative(g, k)
        difference, noise, gap = _quotient(tables[-1], noise, x, k)
        mean, bend = _quadrature(g, x, stored(g(x)), k)
        straight = (bend <= eps(x) ** (1 / 3) * magnitude(mean)) | (bend * abs(gap) <= noise)
        allowed = jnp.where(straight, _SLOPPINESS * noise, noise)
        close = (gap == 0) | (magnitude(mean * gap - difference) <= allowed)
        tables.append(stored(jnp.where(close, mean, divide(difference, nonzero(gap)))))
        if k < order:
            in_mean = combined(_along_axes(stored(rounding_error(g, x)) / (k + 1), k))
            noise = jnp.where(close, in_mean, noise / abs(gap))
    return tables
