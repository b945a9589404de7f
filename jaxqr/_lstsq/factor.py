"""The one interface to a factorization: A⁺, G⁺ and the projection on the null space, as maps.

G = AᴴWA + ridge·L² is the matrix of the normal equations. Derivatives and refinement both solve
perturbed forms of those, and need only the maps below, whichever method did the factoring.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repair
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, frobenius, nonzero, tiny
from jaxqr._lstsq.boundary import INEXACT, Fit
from jaxqr._lstsq.problem import Problem
from jaxqr._target.thresholds import tries_gram_matrix

# With Z from an orthogonal factorization, each correction multiplies the error κ²·eps of the
# semi-normal equations by κ·eps (Björck, 1987).
_CORRECTIONS = 2


class ThinFactor(NamedTuple):
    """The maps for a tall or square problem, from an n by n matrix Z with G⁺ = Z Zᴴ.

    ``deficient`` says where there is a null space, and ``inexact`` where Z came from G itself.
    Each is None if the call rules it out, and the code for it is then not compiled.
    """

    problem: Problem
    z: Array
    deficient: Array | None
    inexact: Array | None

    @property
    def has_null_space(self) -> bool:
        return self.deficient is not None

    def uncorrected(self, g: Array) -> Array:
        return matmul(self.z, inner(self.z, g))

    def gram(self, g: Array) -> Array:
        """G⁺ g, with one correction where Z is inexact."""
        x = self.uncorrected(g)
        if self.inexact is None:
            return x
        return repair(self.inexact, lambda: x + self.uncorrected(g - self.problem.normal(x)), x)

    def solve(self, f: Array) -> Array:
        """A⁺ f = G⁺ Aᴴ W f, the solution for the right-hand side f."""
        p = self.problem
        x = self.uncorrected(p.correlate(f))
        for _ in range(_CORRECTIONS):
            x += self.uncorrected(p.correlate(f - matmul(p.a, x)) - p.penalty(x))
        return x

    def solve_adjoint(self, g: Array, gram: Array) -> Array:
        """A⁺ᴴ g, given G⁺ g as well."""
        return self.problem.weigh(matmul(self.problem.a, gram))

    def null(self, h: Array) -> Array:
        """(I − G⁺G) L⁻² h, a self-adjoint map onto the null space."""
        p = self.problem
        assert self.deficient is not None

        def project() -> Array:
            x = h / jnp.maximum(p.metric(jnp.ones_like(h.real)), tiny(h) / eps(h) ** 2)
            x_range = self.solve(matmul(p.a, x))
            return x - (x_range if p.ridge is None else x_range + self.gram(p.penalty(x)))

        return repair(self.deficient, project, jnp.zeros_like(h))

    def residual(self, x: Array) -> Array:
        return self.problem.residual(x)

    def dual(self, x: Array) -> Array:
        """The y with Aᴴ y = L² x, where there is a null space; else zero."""
        p = self.problem
        assert self.deficient is not None

        def solve() -> Array:
            g = p.metric(x)
            if p.ridge is not None:
                g += p.penalty(self.gram(g))
            return self.solve_adjoint(g, self.gram(g))

        return repair(self.deficient, solve, jnp.zeros_like(p.b))

    def shrinkage(self, x: Array, r: Array) -> Array:
        """G⁺ L² x, the rate at which the ridge pulls x towards zero."""
        return self.gram(self.problem.metric(x))


class WholeFactor(NamedTuple):
    """The same maps for a wide or a stiff problem, from Z = G⁺ Aᴴ √W. L is the identity.

    Nothing of size n by n is formed. A ridge makes G regular, with eigenvalue ``ridge`` on the
    null space of A; the maps avoid dividing rounding errors by it.
    """

    problem: Problem
    z: Array

    @property
    def has_null_space(self) -> bool:
        return True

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


Factor = ThinFactor | WholeFactor


def thin_factor(p: Problem, z: Array, found: Fit, any_rank: bool) -> ThinFactor:
    inexact = found.route == INEXACT if tries_gram_matrix(*p.a.shape[:2]) else None
    return ThinFactor(p, z, found.rank < len(z) if any_rank else None, inexact)


def kept_factor(p: Problem, z: Array, found: Fit, any_rank: bool) -> Factor:
    """The maps from the Z that a fit kept. Unless ``any_rank``, its rank is known to be full."""
    return WholeFactor(p, z) if p.is_wide else thin_factor(p, z, found, any_rank)
