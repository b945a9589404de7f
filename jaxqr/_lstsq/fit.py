"""One least-squares problem from start to finish: scale, solve, improve, and scale back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless, repair, select
from jaxqr._lanes.indexing import eye, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import eps, frobenius, ldexp, magnitude, norm, real_inner
from jaxqr._lanes.shards import Shards
from jaxqr._lanes.sums import largest
from jaxqr._lanes.thresholds import tries_gram_matrix
from jaxqr._lstsq import refinement
from jaxqr._lstsq.inverse import GramInverse, kept_inverse
from jaxqr._lstsq.problem import Data, Problem, Units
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
        # Reflectors leave errors in proportion to ‖b‖. If the residual is small, a correction
        # leaves them in proportion to the entries of b, and costs a lone matrix little.
        r = p.residual(x)
        dx = matmul(z, inner(z, p.correlate(r) - p.penalty(x)))
        misfit = frobenius(z) ** 2 * shards.sum(real_inner(r, p.weigh(r)))
        x = jnp.where(misfit < 16 * real_inner(x, x), x + dx, x)
    r = r if refine else p.residual(x)
    lengths = norm(shards.stack(norm(p.whiten(r), core=2)[None]), core=2)
    residuals = nan_unless(~jnp.isnan(x[0]), ldexp(lengths, units.root_residuals) ** 2)
    rank = jnp.where(valid, rank, -1)
    return Fit(ldexp(x, units.x), residuals, rank, z, jnp.zeros_like(valid), *units)


def _corrected_normal_equations(p: Problem, gram: Array, factor: GramFactor) -> tuple[Array, ...]:
    """x after one correction, its residual sums, and whether the correction was small enough."""
    inverse = GramInverse(p, factor.z, jnp.bool(False))
    x = inverse.uncorrected(p.correlate(p.b))
    r = p.residual(x)
    slope = p.correlate(r)
    dx = inverse.uncorrected(slope - p.penalty(x))
    before = p.shards.sum(real_inner(r, p.weigh(r)))
    residuals = jnp.maximum(before + real_inner(dx, matmul(gram, dx) - 2 * slope), 0)
    moved, size = (largest(magnitude(factor.lengths[:, None] * v), core=2) for v in (dx, x))
    allowed = jnp.sqrt(jnp.sqrt(factor.amplification) * eps(x))
    return x + dx, residuals, moved <= allowed * (size + jnp.sqrt(before))


def _by_gram_matrix(data: Data, rcond: Array | None, shards: Shards) -> tuple[Fit, Array, Array]:
    """A fit from products with A as it is; whether that suits A; and for which b it worked."""
    units, valid, valid_b = Units.without_a(data, shards)
    p = units.problem(data, shards, scale_a=False)
    n, gram = p.a.shape[1], p.correlate(p.a)
    factor = GramFactor.of(gram + p.penalty(eye(n, n, gram)))

    # G is off by up to about 8·eps. The correction squares the error that this causes in x, which
    # must then be below Householder's κ·eps.
    suitable = valid & (64 * factor.amplification**1.5 * eps(gram) < 1)
    if rcond is not None:
        suitable &= frobenius(factor.z * largest(factor.lengths)) * rcond < 1
    blank: tuple[Array, ...] = zeros(n, p.b.shape[1], gram), jnp.zeros_like(p.b[0].real), valid_b
    x, residuals, converged = repair(
        suitable, lambda: _corrected_normal_equations(p, gram, factor), blank
    )

    x, residuals = nan_unless(
        valid_b, (ldexp(x, units.x), ldexp(residuals, 2 * units.root_residuals))
    )
    rank, rough = jnp.full(valid.shape, n, jnp.int32), ~factor.is_nearly_orthogonal
    return Fit(x, residuals, rank, factor.z, rough, *units), suitable, converged | ~valid_b


def fit(data: Data, rcond: Array | None, *, method: str, refine: bool, shards: Shards) -> Fit:
    if method != "auto" or refine or not tries_gram_matrix(*data.a.shape[:2]):
        return _by_factoring(data, rcond, method, refine, shards)

    fast, suitable, converged = _by_gram_matrix(data, rcond, shards)

    def mended() -> Fit:
        """A column of b that did not converge takes nothing from the other route but its own x."""
        slow = _by_factoring(data, rcond, method, refine, shards)
        x, residuals = select(converged, fast[:2], slow[:2])
        return select(suitable, fast._replace(x=x, residuals=residuals), slow)

    return repair(~(suitable & converged.all(0)), mended, fast)
