"""The one interface to a factorization: A⁺, G⁺ and the projection on the null space, as maps.

G = AᴴWA + ridge·L² is the matrix of the normal equations. Derivatives and refinement need only
these maps, whichever method did the factoring. They all apply them through `correction`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import Tree, repair, select
from jaxqr._lanes.products import inner, matmul, outer
from jaxqr._lanes.scaling import eps, frobenius, nonzero, tiny
from jaxqr._lstsq.boundary import INEXACT, Fit
from jaxqr._lstsq.problem import Problem
from jaxqr._target.thresholds import tries_gram_matrix

# With Z from an orthogonal factorization, each correction multiplies the error κ²·eps of the
# semi-normal equations by κ·eps (Björck, 1987).
_CORRECTIONS = 2


class RootFactor(NamedTuple):
    """The maps for a tall or square problem, from an n by n matrix Z with G⁺ = Z Zᴴ.

    Attributes:
        deficient: Where there is a null space. None if the call rules that out, and the code for
            it is then not compiled.
        inexact: Likewise, where Z came from G itself and not from an orthogonal factorization.
        image: A Z, if it is at hand. Its columns are orthonormal, so it magnifies no error.
    """

    problem: Problem
    z: Array
    deficient: Array | None
    inexact: Array | None = None
    image: Array | None = None

    def if_deficient(self, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        """``compute()`` where there is a null space. `null` and `dual` hold only there."""
        return otherwise if self.deficient is None else repair(self.deficient, compute, otherwise)

    def _uncorrected(self, g: Array) -> Array:
        return matmul(self.z, inner(self.z, g))

    def gram(self, g: Array) -> Array:
        """G⁺ g, with one correction where Z is inexact."""
        x = self._uncorrected(g)
        if self.inexact is None:
            return x
        return repair(self.inexact, lambda: x + self._uncorrected(g - self.problem.normal(x)), x)

    def solve(self, f: Array) -> Array:
        """A⁺ f = G⁺ Aᴴ W f, the solution for the right-hand side f."""
        p = self.problem
        x = self._uncorrected(p.correlate(f))
        for _ in range(_CORRECTIONS):
            x += self._uncorrected(p.correlate(f - matmul(p.a, x)) - p.penalty(x))
        return x

    def solve_adjoint(self, g: Array, gram: Array) -> Array:
        """A⁺ᴴ g, given G⁺ g as well."""
        return self.problem.weigh(matmul(self.problem.a, gram))

    def null(self, h: Array) -> Array:
        """(I − G⁺G) L⁻² h, a self-adjoint map onto the null space."""
        p, z = self.problem, self.z

        def project(_: Array, x: Array) -> Array:
            if self.image is None:
                return x - self._uncorrected(p.normal(x))
            along = p._replace(a=self.image).correlate(matmul(p.a, x))
            return x - matmul(z, along if p.ridge is None else along + inner(z, p.penalty(x)))

        x = h / jnp.maximum(p.metric(jnp.ones_like(h.real)), tiny(h) / eps(h) ** 2)
        return lax.fori_loop(0, 1 + _CORRECTIONS, project, x)

    def residual(self, x: Array) -> Array:
        return self.problem.residual(x)

    def dual(self, x: Array) -> Array:
        """The y with Aᴴ y = L² x."""
        p = self.problem
        g = p.metric(x)
        if p.ridge is not None:
            g += p.penalty(self._uncorrected(g))
        return self.solve_adjoint(g, self._uncorrected(g))

    def shrinkage(self, x: Array, r: Array) -> Array:
        """G⁺ L² x, the rate at which the ridge pulls x towards zero."""
        return self.gram(self.problem.metric(x))


class InverseFactor(NamedTuple):
    """The same maps for a wide or a stiff problem, from Z = G⁺ Aᴴ √W. L is the identity.

    Nothing of size n by n is formed. A ridge makes G regular, with eigenvalue ``ridge`` on the
    null space of A; the maps avoid dividing rounding errors by it.
    """

    problem: Problem
    z: Array
    deficient: Array | bool = True

    def if_deficient(self, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return select(self.deficient, compute(), otherwise)

    @property
    def _ridge(self) -> Array:
        """The ridge, or zero where it is too small to move the solution."""
        ridge = self.problem.ridge
        if ridge is None:
            return jnp.zeros(self.z.shape[2:], self.z.real.dtype)
        shrinkage = self.problem.shards.sum(frobenius(jnp.sqrt(ridge) * self.z) ** 2)
        return jnp.where(shrinkage > eps(ridge), ridge, 0)

    def _remainder(self, h: Array) -> Array:
        """(I − A⁺A)² h. For a projector the square changes nothing but the rounding error."""
        for _ in range(2):
            h -= self.solve(matmul(self.problem.a, h))
        return h

    def gram(self, g: Array) -> Array:
        x = self.problem.shards.sum(matmul(self.z, inner(self.z, g)))
        if self.problem.ridge is None:
            return x
        return jnp.where(self._ridge > 0, x + self._remainder(g) / nonzero(self._ridge), x)

    def solve(self, f: Array) -> Array:
        return self.problem.shards.sum(matmul(self.z, self.problem.whiten(f)))

    def solve_adjoint(self, g: Array, gram: Array | None = None) -> Array:
        return self.problem.whiten(inner(self.z, g))

    def null(self, h: Array) -> Array:
        return jnp.where(self._ridge > 0, 0, self._remainder(h))

    def residual(self, x: Array) -> Array:
        """b − A x. That is mostly rounding error here, so it is corrected by Aᴴ W r = ridge·x."""
        p = self.problem
        r, roots = p.residual(x), p.whiten(jnp.ones_like(p.b.real))
        excess = inner(self.z, p.correlate(r) - p.penalty(x))
        return r - jnp.where(roots == 0, 0, excess / nonzero(roots))

    def dual(self, x: Array) -> Array:
        return self.solve_adjoint(x)

    def shrinkage(self, x: Array, r: Array) -> Array:
        unregularised = matmul(self.z, inner(self.z, x))
        return jnp.where(self._ridge > 0, self.solve(r) / nonzero(self._ridge), unregularised)


Factor = RootFactor | InverseFactor


def correction(factor: Factor, f: Array, g: Array, h: Callable[[], Array]) -> Array:
    """The change of x that makes up for defects in the three equations which define it.

        r = b − A x            has the defect f,
        Aᴴ W r = ridge·L² x    has g,
        Aᴴ y = L² x            has h, and makes x the shortest solution.

    It is A⁺ f + G⁺ g + (I − G⁺G) L⁻² h (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973). The
    last term is zero at full rank, and h is then not computed.
    """
    dx = factor.solve(f) + factor.gram(g)
    return factor.if_deficient(lambda: dx + factor.null(h()), dx)


def tangents_of_root(factor: RootFactor, d: Problem) -> tuple[Array, Array]:
    """A dZ that gives Z Zᴴ the derivative of G⁺ along the tangent d, and with it d(A Z).

    With B = A Z, and E the tangent of A:

        dZ = −Z (Bᴴ W E Z + ½ Bᴴ dW B + ½ dλ Zᴴ L² Z) + (I − G⁺G) L⁻² Eᴴ W B Zᴴ L² Z
    """
    p, z, b = factor.problem, factor.z, factor.image
    assert b is not None
    moved = matmul(d.a, z)
    rate = inner(p.weigh(b), moved)
    if d.weights is not None:
        rate += inner(b, d.weigh(b)) / 2
    rate = p.shards.sum(rate)
    if d.ridge is not None:
        rate += inner(z, d.ridge * p.metric(z)) / 2

    def leaving_the_range() -> Array:
        slope = p.shards.sum(inner(d.a, p.weigh(b)))
        return dz + factor.null(matmul(outer(slope, z), p.metric(z)))

    dz = -matmul(z, rate)
    return factor.if_deficient(leaving_the_range, dz), moved - matmul(b, rate)


@jax.custom_jvp
def _tied(factor: RootFactor) -> tuple[Array, Array | None]:
    return factor.z, factor.image


@_tied.defjvp
def _tied_jvp(primals: Any, tangents: Any) -> Any:
    z, image = _tied(*primals)
    return (z, image), tangents_of_root(primals[0]._replace(z=z, image=image), tangents[0].problem)


def differentiable(factor: RootFactor) -> RootFactor:
    """The same factor as a smooth function of its problem, for higher derivatives."""
    z, image = _tied(factor)
    return factor._replace(z=z, image=image)


def root_factor(p: Problem, z: Array, found: Fit, any_rank: bool) -> RootFactor:
    inexact = found.route == INEXACT if tries_gram_matrix(*p.a.shape[:2]) else None
    return RootFactor(p, z, found.rank < len(z) if any_rank else None, inexact)


def kept_factor(p: Problem, z: Array, found: Fit, any_rank: bool) -> Factor:
    """The maps from the Z that a fit kept. Unless ``any_rank``, its rank is known to be full."""
    return InverseFactor(p, z) if p.is_wide else root_factor(p, z, found, any_rank)
