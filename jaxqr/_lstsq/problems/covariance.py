"""G⁺ for G = Aᴴ W A + λ I, as Z Zᴴ, where Z is what a fit keeps of its factorization.

Its derivative follows from `tangents_of_root`, which also reads B = A Z. If the weights are stiff,
that product is rounding error on the heavy rows, so B then comes from the factorization.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import repair, select
from jaxqr._lanes.indexing import adjoint, eye, hermitian_part, zeros
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import divide, eps, nonzero
from jaxqr._lstsq.boundary import fit
from jaxqr._lstsq.factor import RootFactor, differentiable, tangents_of_root
from jaxqr._lstsq.methods import choice, seminormal, stiff, truncation
from jaxqr._lstsq.methods.stiffness import is_uneven
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.solve import may_be_stiff
from jaxqr._lstsq.units import Units
from jaxqr._target.fusion import unfolded
from jaxqr._target.thresholds import FEW_PASSES, tries_gram_matrix
from jaxqr._transform.operation import Attempt, Operation
from jaxqr._transform.placement import placed_alike
from jaxqr._transform.rules import Rule

# On stiff weights, a second derivative loses their ratio times eps. Beyond this it is NaN.
_WORST_LOSS = 0.01


class _Found(NamedTuple):
    """The covariance, and then what its derivative reuses."""

    covariance: Array
    rank: Array
    spans: Array | None  # `Fit.basis` above `Fit.z`, for the derivative where an rcond cut the rank
    z: Array
    b: Array
    is_stiff: Array

    @classmethod
    def of(cls, p: Problem, z: Array, rank: Array, spans: Array | None) -> "_Found":
        z = z * jnp.where(rank >= 0, 1, jnp.nan)
        b = matmul(p.without_missing_data().a, z)
        return cls(hermitian_part(outer(z, z)), rank, spans, z, b, jnp.zeros(rank.shape, bool))


def _can_cut(rcond: Array | None, method: str) -> bool:
    return rcond is not None and method in truncation.SPACES


def _by_first_fit(p: Problem, rcond: Array | None, method: str) -> _Found:
    m, n = p.a.shape[:2]
    found = choice.first_fit(p, rcond, seminormal.invert if tries_gram_matrix(m, n) else None)
    z = Units.of(p, choice.scales_first(m, n)).times_z(found.z)
    return _Found.of(p, z, found.rank, zeros(2 * n, n, z) if _can_cut(rcond, method) else None)


def _first(p: Problem, rcond: Array | None, method: str) -> Attempt:
    if method != "auto":
        return None
    found = _by_first_fit(p, rcond, method)
    return found, found.rank >= 0


def _general(p: Problem, rcond: Array | None, method: str) -> _Found:
    if method == "fast":
        return _by_first_fit(p, rcond, method)
    _, _, rank, z, _, basis = fit(p, rcond, choice.general(method, rcond))
    spans = None if basis is None else jnp.concatenate([basis, z])
    found = _Found.of(p, Units.of(p).times_z(z), rank, spans)

    def again() -> _Found:
        _, _, rank, z, qh, units = stiff.solve(p)
        new, roots = _Found.of(p, units.times_z(z), rank, None), p.whiten(jnp.ones_like(p.b.real))
        b = jnp.where(roots > 0, divide(adjoint(qh), nonzero(roots)), new.b)
        better = rank >= (len(z) if method in choice.FULL_RANK_ONLY else found.rank)
        return select(better, new._replace(b=b, is_stiff=~new.is_stiff), found)

    return repair(is_uneven(p), again, found) if may_be_stiff(p, rcond, method) else found


def _placeholders(p: Problem, rcond: Array | None, method: str) -> _Found:
    z = zeros(p.a.shape[1], p.a.shape[1], p.a)
    spans = jnp.concatenate([z, z]) if _can_cut(rcond, method) else None
    return _Found(z, jnp.int32(0), spans, z, p.a, jnp.bool(False))


@jax.custom_jvp
def _with_nan_slope(x: Array, where: Array) -> Array:
    return x


_with_nan_slope.defjvps(lambda dx, _, x, where: dx * jnp.where(where, jnp.nan, 1), None)


def _jvp(any_rank: bool, args: Any, results: Sequence[Array], tangents: Any) -> tuple[Array]:
    p, rank, (z, b, is_stiff) = args[0].without_missing_data(), results[1], results[-3:]
    factor = differentiable(RootFactor(p, z, rank < len(z) if any_rank else None, image=b))
    if p.weights is not None:
        heaviest, lightest = p.extreme_weights()
        lost = is_stiff & (heaviest * eps(z) > _WORST_LOSS * lightest)
        factor = factor._replace(image=_with_nan_slope(factor.image, lost))
    dz, _ = tangents_of_root(factor, tangents[0].zero_where(p.missing))
    return (2 * hermitian_part(outer(dz, factor.z)),)


def _truncated(
    spaces: truncation.Spaces, given: Problem, v: Array, kept: Array, order: int
) -> Array:
    """The covariance of a fit that an rcond cut, as a function of the problem to this order.

    In the names of `truncation` it is M (Tᴴ G T) Mᴴ, with M = Y (Tᴴ G Y)⁻¹. ``v`` is
    `_Found.spans`.
    """
    own, (basis, z) = Units.of(given), jnp.split(v, 2)
    units = own.uniform()
    p = units.for_derivative(given)._replace(exponents=None)
    y, t = spaces(p, own.to_uniform(z), basis, kept, order)
    if y is t:
        c = truncation.solve(p, y, t, adjoint(t), kept, order)
    else:
        m = truncation.solve(p, y, t, eye(len(z), len(z), z), kept, order)
        c = outer(matmul(m, truncation.projected(p, t, t)), m)
    return hermitian_part(units.times_z(units.times_z(c)))


@functools.cache
def _rule(method: str, can_cut: bool) -> Rule:
    jvp = functools.partial(_jvp, method not in choice.FULL_RANK_ONLY)
    if not can_cut:
        return Rule(1, jvp)
    return truncation.rule_with_cut(jvp, functools.partial(_truncated, truncation.SPACES[method]))


def covariance(
    a: Array, rcond: Array | None, weights: Array | None, ridge: Array | None, method: str
) -> Array:
    """The covariance of one problem. A wide A is made square by zero rows, as the result is."""
    if (extra := a.shape[1] - len(a)) > 0:
        a, weights = jax.tree.map(
            lambda x: jnp.concatenate([x, jnp.zeros((extra, *x.shape[1:]), x.dtype)]),
            placed_alike((a, weights)),
        )
    rule = _rule(method, _can_cut(rcond, method))
    operation = Operation(_general, _placeholders, rule, _first, tiling=FEW_PASSES)
    p = Problem.of(a, unfolded(zeros(len(a), 1, a)), weights, ridge)
    return operation(p, lax.stop_gradient(rcond), wanted=(0,), method=method)[0]
