"""Divided differences f[x₀, …, xₖ] of a function that JAX can differentiate.

Each is a quotient of two of the order below, which cancels when the points are close. It is also
the mean of f⁽ᵏ⁾/k! between the points, which a quadrature finds only when they are close. How close
depends on f: 10⁻⁸ and 2·10⁻⁸ are far apart for log, and all but equal for exp. So both are worked
out, and the quadrature is taken wherever the quotient's rounding error cannot tell them apart.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.fusion import stored
from jaxqr._lanes.scaling import divide, eps, magnitude, nonzero
from jaxqr._lanes.sums import combined

Function = Callable[[Array], Array]

# Where the quadrature is beyond doubt, f may be this many times less accurate than it should be.
_SLOPPINESS = 64


def _derivative(f: Function, k: int) -> Function:
    """From f⁽ᵏ⁻¹⁾/(k − 1)! to f⁽ᵏ⁾/k!."""
    return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1] / k


def _along_axes(v: Array, k: int) -> list[Array]:
    """The vector along each axis of a table of order k."""
    return [jnp.expand_dims(v, [j for j in range(k + 1) if j != i]) for i in range(k + 1)]


def _quadrature(g: Function, x: Array, at_x: Array, k: int) -> tuple[Array, Array]:
    """The mean of g between k + 1 points, and where g is so flat that it must be accurate.

    The rule takes the points themselves and one more towards each. For k = 1 it is Lobatto's, of
    degree 5, and otherwise it has degree 2.
    """
    first, *others = _along_axes(x, k)
    inward = (1 - (k + 4) ** -0.5) / (k + 1)
    samples = stored(g(first + combined([inward * (other - first) for other in others])))
    inside = combined([samples.swapaxes(0, i) / (k + 1) for i in range(k + 1)])
    excess = combined(_along_axes(at_x / (k + 1), k)) - inside
    mean = inside + 2 / ((k + 2) * (k + 3)) * excess
    return mean, magnitude(excess) <= eps(x) ** (1 / 3) * magnitude(mean)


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
    terms = list(itertools.accumulate(range(1, order + 2), _derivative, initial=f))
    tables, u = [stored(f(x))], eps(x)
    if order == 0:
        return tables
    at_x = [tables[0], *(stored(g(x)) for g in terms[1:])]
    sizes = [magnitude(y) for y in lax.stop_gradient(at_x)]
    noise = u * sizes[0] + u * abs(x) * sizes[1]
    for k in range(1, order + 1):
        difference, noise, gap = _quotient(tables[-1], noise, x, k)
        mean, flat = _quadrature(terms[k], x, at_x[k], k)
        # A function such as log(1 + x) rounds x beside the distance over which it bends.
        reach = jnp.where(sizes[k + 1] > 0, sizes[k] / sizes[k + 1], 0)
        hidden = combined(_along_axes(stored(u * reach * sizes[k]), k))
        allowed = jnp.where(flat, _SLOPPINESS * (noise + hidden), noise)
        close = (gap == 0) | (magnitude(mean * gap - difference) < allowed)
        tables.append(stored(jnp.where(close, mean, divide(difference, nonzero(gap)))))
        noise = lax.stop_gradient(u * magnitude(tables[-1]) + jnp.where(close, 0, noise / abs(gap)))
    return tables
