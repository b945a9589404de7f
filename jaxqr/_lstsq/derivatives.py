"""The derivative of a least-squares solution: one rule for all methods, shapes and ranks.

Differentiate Aᴴ W r = λ x, with r = b − A x, and the condition x = Aᴴ y that makes x shortest. At
constant rank that gives the formula of Golub and Pereyra (SIAM J. Numer. Anal. 10, 1973):

    dx = A⁺ (db − E x) + G⁺ (Eᴴ W r + Aᴴ dW r − dλ x) + (I − A⁺A) Eᴴ y

E is the tangent of A, and G = Aᴴ W A + λ I. No square root of W or λ appears, so both may be zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._core.lanes import adjoint, total, transpose
from jaxqr._core.operation import Rule
from jaxqr._core.products import inner, matmul, outer
from jaxqr._core.scaling import ldexp, scaled, squared, unit_exponent
from jaxqr._lstsq.inverse import GramInverse, Inverse, kept_inverse
from jaxqr._lstsq.problem import Data, Problem, Units
from jaxqr._lstsq.solvers import solve_tall

MakeInverse = Callable[[Problem, Array, Array], Inverse]


def _point(
    make_inverse: MakeInverse, args: Any, results: Sequence[Array]
) -> tuple[Units, Inverse, Array, Array]:
    """The units, and in them the pseudoinverse, the solution and the residual."""
    data, (x, _, rank, z) = args[0], results
    units = Units.of(data)
    inverse = make_inverse(units.problem(data), z, rank)
    x = ldexp(x, -units.x)
    return units, inverse, x, inverse.residual(x)


def _real_inner(x: Array, y: Array) -> Array:
    """Re xᴴy, column by column."""
    return total((x.conj() * y).real, core=2)


def _jvp(
    make_inverse: MakeInverse, args: Any, results: Sequence[Array], tangents: Any
) -> tuple[Array, Array]:
    units, inverse, x, r = _point(make_inverse, args, results)
    p, d = inverse.problem, units.scale(tangents[0])
    f = d.b - matmul(d.a, x)
    g = inner(d.a, p.weigh(r))
    d_sum = 2 * _real_inner(p.weigh(r), f)
    if d.weights is not None:
        g += inner(p.a, d.weights[:, None] * r)
        d_sum += _real_inner(r, d.weights[:, None] * r)
    dx = inverse.solve(f) + inverse.gram(g) + inverse.null(inner(d.a, inverse.dual(x)))
    if d.ridge is not None:
        dx -= d.ridge * inverse.shrinkage(x, r)
        d_sum -= 2 * _real_inner(p.penalty(x), dx)
    return ldexp(dx, units.x), ldexp(d_sum, 2 * units.root_residuals)


def _vjp(
    make_inverse: MakeInverse, args: Any, results: Sequence[Array], cotangents: Sequence[Array]
) -> Data:
    units, inverse, x, r = _point(make_inverse, args, results)
    p = inverse.problem
    sum_bar = ldexp(cotangents[1], 2 * units.root_residuals)
    x_bar = ldexp(cotangents[0], units.x) - 2 * sum_bar * p.penalty(x)
    g_bar = inverse.gram(x_bar)
    b_bar = inverse.solve_adjoint(x_bar) + 2 * sum_bar * p.weigh(r)
    left = jnp.concatenate([-b_bar, p.weigh(r), inverse.dual(x)], axis=1)
    right = jnp.concatenate([x, g_bar, inverse.null(x_bar)], axis=1)
    weights_bar = ridge_bar = None
    if p.weights is not None:
        terms = (r.conj() * matmul(p.a, g_bar)).real + sum_bar * squared(r)
        weights_bar = total(transpose(terms), core=2)
    if p.ridge is not None:
        ridge_bar = -total(_real_inner(x_bar, inverse.shrinkage(x, r)))
    return units.scale(Data(outer(left, right), b_bar, weights_bar, ridge_bar))


@jax.custom_jvp
def _tied(problem: Problem, z: Array, deficient: Array) -> Array:
    """Z, with a tangent that gives Z Zᴴ the derivative of G⁺."""
    return z


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    problem, z, deficient = primals
    z = _tied(problem, z, deficient)
    inverse = GramInverse(problem, z, deficient)

    def d_normal(x: Array) -> Array:
        return jax.jvp(lambda p: p.normal(x), (problem,), (tangents[0],))[1]

    return z, inverse.null(d_normal(inverse.gram(problem.metric(z)))) - inverse.gram(
        d_normal(z)
    ) / 2


def _smooth_inverse(problem: Problem, z: Array, rank: Array) -> Inverse:
    """The pseudoinverse as a differentiable function of the problem, for higher derivatives."""
    if problem.is_wide and problem.ridge is not None:
        _, z, rank = solve_tall(lax.stop_gradient(problem), None, "auto")
    deficient = rank < len(z)
    return GramInverse(problem, _tied(problem, z, deficient), deficient)


def _rule(make_inverse: MakeInverse, again: Rule | None = None) -> Rule:
    jvp, vjp = functools.partial(_jvp, make_inverse), functools.partial(_vjp, make_inverse)
    return Rule(2, jvp, vjp, again)


LSTSQ_RULE = _rule(kept_inverse, again=_rule(_smooth_inverse))


def pinv_jvp(args: Sequence[Array], results: Sequence[Array], tangents: Sequence[Array]) -> Any:
    """The same formula with b = I, grouped so that nothing m by m is formed."""
    (a, *_), (x, rank), (da, *_) = args, results, tangents
    if len(a) < len(x):
        return (adjoint(pinv_jvp([adjoint(a)], [adjoint(x), rank], [adjoint(da)])[0]),)
    e = unit_exponent(a)
    a, da, x = scaled(a, -e), scaled(da, -e), scaled(x, e)
    moved = matmul(x, da)
    outside = jnp.where(rank < len(a), adjoint(da) - matmul(inner(da, a), x), 0)
    turned = adjoint(moved) - matmul(matmul(x, a), adjoint(moved))
    dx = matmul(jnp.where(rank < len(x), turned, 0) - moved, x) + matmul(outer(x, x), outside)
    return (scaled(dx, -e),)
