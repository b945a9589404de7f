"""Problems whose weights are so far apart that the heavy rows would drown the light ones.

Positive weights cannot change which columns are independent, so that is decided without them. The
weighted problem on those columns is then factored by `rowwise_qr`. Its pseudoinverse is kept whole,
since the rounding of A alone, times a heavy weight, would spoil the semi-normal equations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import nan_unless, repair, select
from jaxqr._lanes.indexing import beside, eye, index, pad, transpose, with_diagonal, zeros
from jaxqr._lanes.permutations import permute, unpermute
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.rounding import change
from jaxqr._lanes.scaling import divide, eps, exponent, is_finite, ldexp, magnitude, nonzero, scaled
from jaxqr._lanes.sums import total
from jaxqr._lanes.triangular import beside_identity
from jaxqr._lstsq.boundary import EXPANDED, Fit
from jaxqr._lstsq.factor import InverseFactor, correction
from jaxqr._lstsq.methods import pivoted
from jaxqr._lstsq.methods.shortest import shortest
from jaxqr._lstsq.plain import compact
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.units import Units
from jaxqr._qr.rank import solve_block
from jaxqr._qr.rowwise import CANCELLED, rowwise_qr, sharded_norms
from jaxqr._target.floats import limit


def _units(given: Problem) -> Units:
    """Units in which A and b are near 1, and the weights lie on either side of 1."""
    assert given.weights is not None
    heaviest, lightest = given.extreme_weights()
    units = Units.of(given._replace(weights=jnp.where(given.weights > 0, heaviest, given.weights)))
    middle = (exponent(heaviest) + exponent(lightest)) // 4
    return units._replace(root_weight=middle.astype(jnp.int32))


def _solve(p: Problem) -> tuple[Array, Array, Array, Array, Array]:
    """Solve a scaled problem. Returns x, Z, Qᴴ, the residual √W (b − A x), and the rank.

    Z Qᴴ is the matrix that takes √W b to x.
    """
    assert p.weights is not None
    (m, n), k, lightest = p.a.shape[:2], p.b.shape[1], p.extreme_weights()[1]
    if p.is_wide and p.ridge is not None:  # `widened`, with the weights kept apart
        w = jnp.where(p.weights > 0, p.weights, lightest)
        slack = with_diagonal(zeros(m, m, p.a), jnp.sqrt(p.ridge) / jnp.sqrt(w))
        x, z, qh, _, rank = _solve(Problem(beside(slack, p.a), p.b, w))
        return x[m:], z[m:], qh, jnp.sqrt(p.ridge) * x[:m], rank

    most = limit(p.a.dtype, lambda f: f.root_of_overflow)
    ridge = None if p.ridge is None else jnp.minimum(p.ridge / lightest, most)
    level = p._replace(b=p.b[:, :0], weights=None, ridge=ridge)
    a, b = compact(level)
    combinations, (_, order, rank, _), test = pivoted.eliminate(level, a, b, None)

    a, b, size = p.whiten(p.a), p.whiten(p.b), len(combinations)
    if p.ridge is not None:
        rows = jnp.sqrt(p.ridge / p.shards.devices) * p.measure(eye(n, n, a))
        a, b = jnp.concatenate([a, rows]), pad(b, 0, n)
    independent = unpermute(jnp.broadcast_to(index(order), order.shape), order) < rank
    system = beside(jnp.where(independent, divide(a, test.scales), 0), b)
    qt, r, pivots = rowwise_qr(system, n, size, p.shards)

    # The pivots are the first ``rank`` columns of ``order``, in another sequence.
    basic = solve_block(permute(r[:, :n], pivots, 1), rank, beside_identity(r[:, n:]))
    basic = matmul((order[:size, None] == pivots).astype(a.dtype), basic)
    x, z = jnp.split(shortest(combinations, basic, rank, test), [k], axis=1)
    qh, residual = qt[:size, :m].conj(), transpose(qt[size:, :m])
    return x, z, qh, residual, jnp.where(is_finite(z), rank, -1)


class StiffFit(NamedTuple):
    """A fit in the caller's units, with Z in ``units``. Z Qᴴ is the pseudoinverse of √W A."""

    x: Array
    residuals: Array
    rank: Array
    z: Array
    qh: Array
    units: Units


def solve(given: Problem) -> StiffFit:
    units = _units(given)
    x, z, qh, r, rank = _solve(units.problem(given.without_unused_rows()))
    misfit = ldexp(sharded_norms(r, given.shards), units.root_misfit) ** 2
    x, misfit = nan_unless(units.valid_b, (units.times_x(x), misfit))
    return StiffFit(x, misfit, jnp.where(units.valid, rank, -1), z, qh, units)


def rescued(given: Problem, found: Fit, needed: Array, least_rank: int) -> Fit:
    """The fit, done again where ``needed``, unless that lowers its rank."""

    def again() -> Fit:
        x, misfit, rank, z, qh, units = solve(given)
        route, inverse = jnp.full_like(rank, EXPANDED), units.to_uniform(matmul(z, qh))
        new = Fit(x, misfit, rank, jnp.zeros_like(found.z), route, inverse)
        return select(rank >= jnp.maximum(found.rank, least_rank), new, found)

    return repair(needed, again, found)


def expansion(given: Problem, found: Fit, order: int) -> tuple[Array, Array]:
    """x and the residuals as functions of the problem, right to this order.

    Each step is a `correction` by the factor of the unchanged problem, and gains an order.
    """
    assert found.basis is not None
    units = _units(given).uniform()
    p = units.for_derivative(given)._replace(exponents=None)
    fixed = lax.stop_gradient(p)
    x = units.times_x(found.x, -1)
    inverse = InverseFactor(fixed, found.basis, deficient=found.rank < len(x))

    # On a heavy row the residual is rounding error, but the force W r must balance the others.
    roots = fixed.whiten(jnp.ones_like(p.b[:, :1].real))
    leverage = roots * total((transpose(fixed.a) * inverse.z).real, core=2)[:, None]

    def balanced(r: Array, force: Array) -> Array:
        r = jnp.where(leverage > 1 - eps(r) ** 0.5, 0, r)
        for _ in range(2):
            r -= divide(inner(inverse.z, fixed.correlate(r) - force), nonzero(roots))
        return r

    def step(x: Array, r: Array, y: Array) -> tuple[Array, Array, Array]:
        f, g = change(p.residual(x) - r), change(p.correlate(r) - p.penalty(x))
        h = change(p.shards.sum(inner(p.a, y)) - x)
        dx = correction(inverse, f, g, lambda: h)
        dr = balanced(f - matmul(fixed.a, dx), fixed.penalty(dx) - g)
        return x + dx, r + dr, y + inverse.dual(dx - h)

    r, terms = fixed.residual(x), magnitude(fixed.b) + matmul(magnitude(fixed.a), magnitude(x))
    r = balanced(jnp.where(magnitude(r) <= CANCELLED * eps(r) * terms, 0, r), fixed.penalty(x))
    y = inverse.dual(x)
    for _ in range(order):
        x, r, y = step(x, r, y)
    r = r if p.missing is None else jnp.where(p.missing, 0, r)
    return units.times_x(x), given.misfit(scaled(r, units.b))
