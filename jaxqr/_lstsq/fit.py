"""One least-squares problem from start to finish: scale, solve, improve, and scale back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._core.lanes import eye, is_tall, largest, nan_unless, repair, select
from jaxqr._core.products import inner, matmul
from jaxqr._core.scaling import eps, frobenius, ldexp, magnitude, norm, real_inner
from jaxqr._core.shards import Shards
from jaxqr._lstsq import refinement
from jaxqr._lstsq.inverse import GramInverse, kept_inverse
from jaxqr._lstsq.problem import Data, Units
from jaxqr._lstsq.solvers import solve
from jaxqr._qr.tall import GramFactor


class Fit(NamedTuple):
    """The solution, then what its derivative reuses: Z, whether it is rough, and the `Units`."""

    x: Array
    residuals: Array
    rank: Array
    z: Array
    rough: Array
    a_units: Array
    b_units: Array
    root_weight: Array

    @property
    def units(self) -> Units:
        return Units(self.a_units, self.b_units, self.root_weight)


# The results that have one column for each column of b.
FOLLOW_B = tuple(Fit._fields.index(name) for name in ("x", "residuals", "b_units"))


def _by_factoring(
    data: Data, rcond: Array | None, method: str, refine: bool, shards: Shards
) -> Fit:
    units, valid, valid_b = Units.of(data, shards)
    p = units.problem(data, shards)
    x, z, rank = solve(p, rcond, method)
    x = nan_unless(valid & valid_b, x)
    if refine:
        x, r = refinement.refine(kept_inverse(p, z, rank), x)
    elif method == "auto" and not p.is_wide and x.ndim == 2:
        # Reflectors leave errors in proportion to ‖b‖; one correction leaves them in proportion to
        # its entries. For a lone matrix it costs next to nothing.
        dx = matmul(z, inner(z, p.correlate(p.residual(x)) - p.penalty(x)))
        x = jnp.where(frobenius(z) ** 2 * eps(z) < 0.01, x + dx, x)
    r = r if refine else p.residual(x)
    lengths = norm(shards.stack(norm(p.whiten(r), core=2)[None]), core=2)
    residuals = nan_unless(~jnp.isnan(x[0]), ldexp(lengths, units.root_residuals) ** 2)
    rank = jnp.where(valid, rank, -1)
    return Fit(ldexp(x, units.x), residuals, rank, z, jnp.zeros_like(valid), *units)


def _by_gram_matrix(data: Data, rcond: Array | None, shards: Shards) -> tuple[Fit, Array, Array]:
    """The normal equations and one correction; whether that suits A; and for which b it worked."""
    units, valid, valid_b = Units.without_a(data, shards)
    p = units.problem(data, shards, scale_a=False)
    n, gram = p.a.shape[1], p.correlate(p.a)
    factor = GramFactor.of(gram + p.penalty(eye(n, n, gram)))
    inverse = GramInverse(p, factor.z, jnp.zeros_like(valid))

    x = inverse.uncorrected(p.correlate(p.b))
    r = p.residual(x)
    slope = p.correlate(r)
    dx = inverse.uncorrected(slope - p.penalty(x))
    before = shards.sum(real_inner(r, p.weigh(r)))
    residuals = jnp.maximum(before + real_inner(dx, matmul(gram, dx) - 2 * slope), 0)

    # G is off by up to about 8·eps. The correction squares the error that this causes in x, which
    # must then be below Householder's κ·eps.
    kappa = jnp.sqrt(factor.amplification)
    suitable = valid & (64 * kappa**3 * eps(x) < 1)
    if rcond is not None:
        suitable &= frobenius(factor.z * largest(factor.lengths)) * rcond < 1
    moved, size = (largest(magnitude(factor.lengths[:, None] * v), core=2) for v in (dx, x))
    converged = ~valid_b | (moved <= jnp.sqrt(kappa * eps(x)) * (size + jnp.sqrt(before)))

    results = nan_unless(
        valid_b, (ldexp(x + dx, units.x), ldexp(residuals, 2 * units.root_residuals))
    )
    rank = jnp.full(valid.shape, n, jnp.int32)
    return Fit(*results, rank, factor.z, ~factor.is_nearly_orthogonal, *units), suitable, converged


def fit(data: Data, rcond: Array | None, *, method: str, refine: bool, shards: Shards) -> Fit:
    def by_factoring() -> Fit:
        return _by_factoring(data, rcond, method, refine, shards)

    if method != "auto" or refine or not is_tall(*data.a.shape[:2]):
        return by_factoring()

    fast, suitable, converged = _by_gram_matrix(data, rcond, shards)

    def mended() -> Fit:
        """A column of b that did not converge takes nothing from the other route but its own x."""
        slow = by_factoring()
        x, residuals = select(converged, fast[:2], slow[:2])
        return select(suitable, fast._replace(x=x, residuals=residuals), slow)

    return repair(~(suitable & converged.all(0)), mended, fast)
