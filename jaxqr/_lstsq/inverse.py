"""The pseudoinverse as an operator, from what a solver keeps of its factorization.

Derivatives and refinement both solve perturbed normal equations G x = Aᴴ W b. They need only the
few maps below, whichever method did the factoring.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import repair
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, frobenius, nonzero, tiny
from jaxqr._lstsq.problem import Problem

# With Z from an orthogonal factorization, each correction multiplies the error κ²·eps of the
# semi-normal equations by κ·eps (Björck, 1987).
_CORRECTIONS = 2


class GramInverse(NamedTuple):
    """G⁺ = Z Zᴴ. For a tall matrix of full rank Z is R⁻¹, so nothing of size m is kept."""

    problem: Problem
    z: Array
    deficient: Array
    inexact: Array | None = None

    def uncorrected(self, g: Array) -> Array:
        return matmul(self.z, inner(self.z, g))

    def gram(self, g: Array) -> Array:
        """G⁺ g. An ``inexact`` Z came from G itself, and needs a correction."""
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

        def solve() -> Array:
            g = p.metric(x)
            if p.ridge is not None:
                g += p.penalty(self.gram(g))
            return self.solve_adjoint(g, self.gram(g))

        return repair(self.deficient, solve, jnp.zeros_like(p.b))

    def shrinkage(self, x: Array, r: Array) -> Array:
        """G⁺ L² x, the rate at which the ridge pulls x towards zero."""
        return self.gram(self.problem.metric(x))


class WholeInverse(NamedTuple):
    """The same maps for a wide or a stiff problem, from Z = G⁺ Aᴴ √W. L is the identity.

    Nothing of size n by n is formed. A ridge makes G regular, with eigenvalue ``ridge`` on the
    null space of A; the maps avoid dividing rounding errors by it.
    """

    problem: Problem
    z: Array

    @property
    def _ridge(self) -> Array:
        """The ridge, or zero where it is too small to move the solution."""
        ridge = self.problem.ridge
        if ridge is None:
            return jnp.zeros(self.z.shape[2:], self.z.real.dtype)
        shrinkage = self.problem.sum_over_devices(frobenius(jnp.sqrt(ridge) * self.z) ** 2)
        return jnp.where(shrinkage > eps(ridge), ridge, 0)

    def _remainder(self, h: Array) -> Array:
        """(I − A⁺A)² h. For a projector the square changes nothing but the rounding error."""
        for _ in range(2):
            h -= self.solve(matmul(self.problem.a, h))
        return h

    def gram(self, g: Array) -> Array:
        x = self.problem.sum_over_devices(matmul(self.z, inner(self.z, g)))
        if self.problem.ridge is None:
            return x
        return jnp.where(self._ridge > 0, x + self._remainder(g) / nonzero(self._ridge), x)

    def solve(self, f: Array) -> Array:
        return self.problem.sum_over_devices(matmul(self.z, self.problem.whiten(f)))

    def solve_adjoint(self, g: Array, gram: Array | None = None) -> Array:
        return self.problem.whiten(inner(self.z, g))

    def null(self, h: Array) -> Array:
        return jnp.where(self._ridge > 0, 0, self._remainder(h))

    def residual(self, x: Array) -> Array:
        """b − A x is mostly rounding error here: correct it by Aᴴ W r = ridge·x."""
        p = self.problem
        r, roots = p.residual(x), p.whiten(jnp.ones_like(p.b.real))
        excess = inner(self.z, p.correlate(r) - p.penalty(x))
        return r - jnp.where(roots == 0, 0, excess / nonzero(roots))

    def dual(self, x: Array) -> Array:
        return self.solve_adjoint(x)

    def shrinkage(self, x: Array, r: Array) -> Array:
        unregularised = matmul(self.z, inner(self.z, x))
        return jnp.where(self._ridge > 0, self.solve(r) / nonzero(self._ridge), unregularised)


Inverse = GramInverse | WholeInverse


def kept_inverse(problem: Problem, z: Array, rank: Array, inexact: Array | None = None) -> Inverse:
    if problem.is_wide:
        return WholeInverse(problem, z)
    return GramInverse(problem, z, rank < len(z), inexact)
