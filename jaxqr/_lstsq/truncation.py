"""The solution near a problem whose rank an explicit rcond cut, for its derivatives.

What was cut off need not be negligible. So the fit is restricted to a few combinations T of the
columns of A, where it has full rank and the one solve applies. A matrix Y then takes the solution
of that restricted fit to x. Both move with the problem, and are found as Taylor expansions.

For pivoted QR, T spans the columns that were kept, and Y gives the shortest x with the same fit on
them. For the SVD, T = Y spans the kept right singular vectors. Those turn towards each of the
others at a rate of 1 / (σᵢ² − σⱼ²), and no other gap appears.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye, index, pad
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change, reciprocal
from jaxqr._lanes.scaling import eps, norm, normalized, row_sizes
from jaxqr._lanes.sums import total
from jaxqr._lstsq.augmented import Augmented, Factors, System
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.rowwise import sharded_norms

# The system of the restricted fit and Y, from the problem, `Solution.spans`, a mask of their
# columns that were kept, and the order to which the results must be right.
Restriction = Callable[[Problem, Array, Array, int], tuple[System, Array]]


def _images(p: Problem, t: Array, kept: Array) -> Array:
    """A T at the problem as it stands, for a T that makes those columns orthogonal.

    In a heavy row the product is mostly rounding error. Making each column orthogonal again to the
    kept ones before it removes that error.
    """
    p = lax.stop_gradient(p)
    images = matmul(p.a, t)
    for _ in range(2):
        over = jnp.where(kept, reciprocal(sharded_norms(p.whiten(images), p.shards), 0), 0)
        overlaps = p._replace(a=images * over).correlate(images)
        images -= matmul(
            images * over, jnp.where(index(overlaps) < index(overlaps, 1), overlaps, 0)
        )
    return images


def _with_ridge_rows(p: Problem) -> Problem:
    """The weights and b of the same problem, if its ridge were n more rows on top."""
    if p.ridge is None:
        return p
    n, weights = p.a.shape[1], jnp.ones_like(p.b[:, 0].real) if p.weights is None else p.weights
    top = jnp.broadcast_to(p.ridge / p.shards.devices, (n, *weights.shape[1:]))
    missing = None if p.missing is None else pad(p.missing, n, 0)
    weights, b = jnp.concatenate([top, weights]), pad(p.b, n, 0)
    return p._replace(b=b, weights=weights, ridge=None, missing=missing, roots=None, extremes=None)


def _restricted(p: Problem, images: Array, kept: Array) -> System:
    """The system of a problem with this matrix in place of A, whose columns are orthogonal."""
    m = lax.stop_gradient(p._replace(a=images)).with_ridge_on_top()[0]
    over = jnp.where(kept, reciprocal(sharded_norms(m, p.shards), 0), 0)
    factors = Factors(eye(len(over), len(over), m) * over, m * over)
    augmented = Augmented(m, factors, shards=p.shards)
    return System(p._replace(a=images), augmented, smooth=True)


def by_svd(p: Problem, spans: Array, kept: Array, order: int) -> tuple[System, Array]:
    """After a cut of the singular values. The ridge has no effect on the singular vectors.

    Each step turns the kept left vectors U by the part of A V that leaves their span, then the
    right vectors V by that of Aᴴ W U, and gains an order.
    """
    fixed, moved, v = lax.stop_gradient(p), change(p.a), spans[: p.a.shape[1]]
    # For a wide A with a ridge they come shortened, to nothing if they stand for the ridge alone.
    v = jnp.where(norm(v, core=2) > eps(v) ** 0.5, normalized(v, core=2), 0)
    images = _images(p, v, kept)
    s = sharded_norms(fixed.whiten(images), p.shards)
    over_s = jnp.where(kept, reciprocal(s, 0), 0)
    ratios = jnp.where(kept[:, None], 0, s[:, None] * over_s)
    resonance = ratios**2 / ((1 - ratios) * (1 + ratios))
    inside, left, dropped = jnp.where(kept, v, 0), images * over_s, jnp.where(kept, 0, images)

    def through_dropped(turn: Array) -> Array:
        return matmul(dropped, inner(v, turn))

    turn, left_turn = jnp.zeros_like(v), jnp.zeros_like(left)
    for _ in range(order):
        image = through_dropped(turn) + matmul(moved, inside + turn)
        image -= matmul(left + left_turn, fixed._replace(a=left).correlate(image))
        left_turn = (image - matmul(left, fixed._replace(a=left).correlate(image))) * over_s
        force = p.weigh(left + left_turn)
        along, beside = (p.shards.sum(inner(y, change(force))) for y in (left, dropped))
        pull = matmul(v, beside) + p.shards.sum(inner(moved, force))
        defect = pull - matmul(inside + turn, inner(inside, pull))
        defect -= matmul(turn, s[:, None] * along) + turn * s
        defect -= matmul(inside, inner(inside, defect))
        step = (defect + matmul(v, inner(v, defect) * resonance)) * over_s
        turn, left_turn = turn + step, left_turn + through_dropped(step) * over_s
    y = inside + turn
    images = left * s + through_dropped(turn) + matmul(moved, y)
    images = images if p.ridge is None else jnp.concatenate([y, images])
    return _restricted(_with_ridge_rows(p), images, kept), y


def by_pivots(p: Problem, spans: Array, kept: Array, order: int) -> tuple[System, Array]:
    """After a cut of the pivots. ``spans`` has T, the inverse of the kept block of R, above Y.

    Fitting each column of A by the kept ones gives the equations E that x has to satisfy. The
    shortest such x is in the range of Eᴴ, so Y moves as that does.
    """
    (t, y), rows = jnp.split(jnp.where(kept, spans, 0), 2), p._replace(ridge=None)
    if p.is_wide:  # T has lost a row if a column of the ridge was among the pivots
        pivots = total((row_sizes(t) > 0).astype(jnp.int32))
        y = nan_unless(pivots == total(kept.astype(jnp.int32)), y)
    elif p.ridge is not None:
        rows = _with_ridge_rows(p)._replace(a=jnp.concatenate([eye(len(t), len(t), t), p.a]))
    system = _restricted(rows, _images(rows, t, kept) + matmul(change(rows.a), t), kept)
    unmasked = system._replace(problem=system.problem._replace(missing=None))
    equations = unmasked.solve(rows.a, None)[1]
    y += matmul(adjoint(change(equations)), inner(t, y))
    h = matmul(equations, y)
    if p.is_wide and p.ridge is not None:
        h -= unmasked.solve(None, p.ridge * inner(t, y))[1]
    # E Y has to be the identity. It nearly is, so a series inverts it.
    lifted = y
    for _ in range(order):
        lifted = y - matmul(lifted, change(h))
    return system, lifted
