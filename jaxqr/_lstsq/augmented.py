"""The one solve, which gives a fit and all its derivatives (Björck, BIT 7, 1967).

A method factors the tall matrix M of a problem. Its `Factors` then solve

    r + M x = f        Mᴴ r = g

r comes out of the solve, and is never computed as f − M x: in a heavy row that is only rounding
error, which a derivative would multiply by the row's size. `System` poses the same equations in
terms of A, W and the ridge.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.choices import Tree, branch, repair, repeat
from jaxqr._lanes.indexing import adjoint, pad, zeros
from jaxqr._lanes.products import inner, matmul
from jaxqr._lanes.scaling import column_sizes, divide, eps, nonzero, norm, tiny
from jaxqr._lanes.shards import WHOLE, Shards
from jaxqr._lanes.triangular import solve_triangular
from jaxqr._lstsq.problem import Problem
from jaxqr._qr.cholesky_qr import ACCURATE
from jaxqr._qr.rank import independence
from jaxqr._qr.rowwise import sharded_norms
from jaxqr._qr.sweeps import down, up

Pair = tuple[Array, Array]
Side = Array | None  # None stands for zeros, and spares the work on them
_BlockMap = Callable[..., Sequence[Array]]

# A correction shrinks the error at least fourfold in a trusted problem, and usually far more.
_MAX_CORRECTIONS = 12


class Conditioning(NamedTuple):
    """What a solve without Q has to know, to tell when it has corrected enough.

    Attributes:
        lengths: The norms of the columns of M.
        condition: The condition number of M with those columns at unit length.
        amplification: How far M Z is from orthonormal, in eps, beyond what the condition explains.
    """

    lengths: Array
    condition: Array
    amplification: Array

    @classmethod
    def of(cls, lengths: Array, z: Array, amplification: Array | float = 1) -> "Conditioning":
        condition = 1 / independence(lengths[:, None] * z)
        return cls(lengths, condition, amplification + jnp.zeros_like(condition))


class Factors(NamedTuple):
    """M Z = Q, where Q has orthonormal columns and, at deficient rank, zero ones.

    Attributes:
        z: R⁻¹ at full rank. At any rank, Z Qᴴ is the pseudoinverse of M. A method returns it with
            ``null`` in the columns past the rank.
        q: None if Q was not formed.
        conditioning: None if it was.
        passes: How often Q has to be applied to r, if that depends on the member: each pass gains
            a factor of eps in a heavy row. It is zero for a member whose Q was not formed.
        null: An orthonormal basis for the null space of M L⁻¹, beside zero columns.
    """

    z: Array
    q: Array | None = None
    conditioning: Conditioning | None = None
    passes: Array | None = None
    null: Array | None = None


def plus(*terms: Side) -> Any:
    """The sum of the terms that are not None, and None if they all are."""
    present = [term for term in terms if term is not None]
    return functools.reduce(jnp.add, present) if present else None


def _minus(x: Array, y: Side) -> Array:
    return x if y is None else x - y


def _or_zeros(side: Side, rows: int, other: Side) -> Array:
    """One side of a system as an array. If it is None, the other is not."""
    if side is not None:
        return side
    assert other is not None
    return zeros(rows, other.shape[1], other)


def solve_in_blocks(
    apply: _BlockMap, solve: _BlockMap, solve_transposed: _BlockMap, sides: Sequence[Array]
) -> list[Array]:
    """`lax.custom_linear_solve` for maps that take and return an array for each block of rows.

    The blocks travel as one array, since JAX cannot transpose a solve with a constant part.
    """
    ends = np.cumsum([len(side) for side in sides[:-1]])

    def joined(function: _BlockMap) -> Callable[..., Array]:
        return lambda *args: jnp.concatenate(function(*jnp.split(args[-1], ends)))

    maps = joined(solve), joined(solve_transposed)
    return jnp.split(lax.custom_linear_solve(joined(apply), jnp.concatenate(sides), *maps), ends)


class Augmented(NamedTuple):
    """The system of a factored M, which is the ``stacked`` matrix or, if that is wide, its adjoint.

    Attributes:
        in_turn: Whether Q may come from Gram-Schmidt, and so has to be applied by `sweeps`.
        substitutes: Whether the factors hold R in place of its inverse Z.
    """

    stacked: Array
    factors: Factors
    is_wide: bool = False
    in_turn: bool = False
    shards: Shards = WHOLE
    substitutes: bool = False

    @property
    def m(self) -> Array:
        """M. The products below do not read it, since XLA would carry the adjoint out in memory."""
        return adjoint(self.stacked) if self.is_wide else self.stacked

    def _times_m(self, x: Array) -> Array:
        return (inner if self.is_wide else matmul)(self.stacked, x)

    def _times_m_adjoint(self, r: Array) -> Array:
        return self.shards.sum((matmul if self.is_wide else inner)(self.stacked, r))

    def _times_z(self, y: Array) -> Array:
        return (solve_triangular if self.substitutes else matmul)(self.factors.z, y)

    def _times_z_adjoint(self, g: Array) -> Array:
        z = self.factors.z
        return solve_triangular(adjoint(z), g, lower=True) if self.substitutes else inner(z, g)

    def solve(self, f: Side, g: Side) -> Pair:
        """r and x. At deficient rank x is the shortest, and the null part of g is ignored."""
        _, q, conditioning, passes, _ = self.factors
        if q is None:
            return self.by_corrections(f, g)[0]
        by_q = functools.partial(self._by_q, q, f, g)
        if conditioning is None or passes is None:
            return by_q()
        return branch(passes > 0, by_q, lambda: self.by_corrections(f, g)[0])

    def _by_q(self, q: Array, f: Side, g: Side) -> Pair:
        """With h = Zᴴ g, the equations are r + Q t = f and Qᴴ r = h, and then x = Z t."""
        passes, h = self.factors.passes, None if g is None else self._times_z_adjoint(g)
        if self.in_turn:
            rest, t = (None, None) if f is None else down(q, f)
            return up(q, rest, h, passes), self._times_z(plus(t, None if h is None else -h))

        # As products, the columns of Q act all at once. One more pass makes up for that.
        def project(i: Array, state: Pair) -> Pair:
            t = _minus(self.shards.sum(inner(q, state[0])), h)
            t = t if passes is None else jnp.where(i <= passes, t, 0)
            return state[0] - matmul(q, t), state[1] + t

        if f is None:
            assert h is not None
            first, start = 1, (matmul(q, h), -h)
        else:
            first, start = 0, (f, zeros(q.shape[1], f.shape[1], f))
        r, t = lax.fori_loop(first, 2 if passes is None else passes.max() + 1, project, start)
        return r, self._times_z(t)

    def by_corrections(self, f: Side, g: Side, with_care: bool = False) -> tuple[Pair, Array]:
        """The solve without Q, by corrected semi-normal equations; and where they stalled.

        Each step applies Z Zᴴ to the defect of Mᴴ r = g, and moves x and r together. The steps end
        when the next would be rounding error even in a heavy row of r, or when they stop gaining.
        A side that holds NaN does not count as stalled, since that would condemn the other sides.

        ``with_care`` is for the x of a tall fit. It then gets at least one correction, since a long
        sum of equal terms can lose 100 eps, and a large residual gets a `careful_defect`.
        """
        assert self.factors.conditioning is not None
        (lengths, condition, amplification), u = self.factors.conditioning, eps(self.stacked)
        rate = jnp.maximum(16 * u * (amplification + condition), u**0.5)  # at which errors shrink

        def defect(r: Array) -> Array:
            return self._times_z_adjoint(_minus(self._times_m_adjoint(r), g))

        def careful_defect(count: Array, r: Array) -> Array:
            """Long sums round up to ten times as much in Zᴴ (Mᴴ r) as in (M Z)ᴴ r.

            Only the last step needs that care. So the first does without it once κ³·eps reaches 8:
            another step then follows, unless this one was below Householder's error of κ·eps.
            """
            cube = condition**3 * u
            return branch(
                (64 * cube >= 1) & ((count > 0) | (cube < 8)),
                lambda: self.shards.sum(inner(self._times_m(self.factors.z), r)),
                lambda: defect(r),
            )

        def correct(count: Array, last: _Correction) -> _Correction:
            r = plus(f, -self._times_m(last.x))
            y = careful_defect(count, r) if with_care else defect(r)
            dx = self._times_z(y)
            step, size = (column_sizes(lengths[:, None] * x) for x in (dx, last.x + dx))
            left = jnp.clip(u * condition**2, rate, 1) * step
            pending = (left > 8 * u * size) & (4 * step < last.step)
            return _Correction(r, y, dx, last.x + dx, step, pending)

        r = _or_zeros(f, len(self.m), g)
        y = self._times_z_adjoint(-g) if f is None and g is not None else defect(r)
        first = jnp.full_like(y.real, jnp.inf, shape=y.shape[1:])
        inexact = with_care | (jnp.maximum(amplification, condition) >= ACCURATE)
        inexact = jnp.broadcast_to(inexact, first.shape)
        x = self._times_z(y)
        start = _Correction(r, y, x, x, first, inexact)
        r, y, dx, x, *_ = repeat(correct, start, lambda state: state.pending, _MAX_CORRECTIONS)
        # The last step moved M x by ‖y‖. Compare what it left with what rounding M would do.
        size, misfit = norm(lengths[:, None] * x, core=2), sharded_norms(r, self.shards)
        stalled = rate * norm(y, core=2) > 4 * u * (size + condition * misfit)
        return (r - self._times_m(dx), x), inexact & stalled

    def solve_transposed(self, h: Side, k: Side, measure: Array) -> Pair:
        """u and y with L² u + Mᴴ y = h and M u = k. ``measure`` is the diagonal of L."""
        assert self.factors.null is not None
        null = divide(self.factors.null, measure)
        u = None if h is None else matmul(null, inner(null, h))
        if k is not None:
            x = self.solve(k, None)[1]
            u, h = plus(u, x), plus(h, -measure * (measure * x))
        assert u is not None
        return u, self.solve(None, h)[0]


class _Correction(NamedTuple):
    """The last step moved x by dx = Z y, which is ``step`` long. r is the residual before that."""

    r: Array
    y: Array
    dx: Array
    x: Array
    step: Array
    pending: Array


class System(NamedTuple):
    """The equations of a problem, in a form that is linear in A, in W and in the ridge λ.

        α r + A x = f        Aᴴ W r − β L² x = g

    The fit has f = b and g = 0. A tall one takes α = 1 and β = λ, so that r is its residual. A
    wide one takes α = λ and β = 1, so that x = Aᴴ W r is its shortest solution. No square root
    appears, so weights and the ridge have derivatives at zero.

    Attributes:
        augmented: The factored M of the problem.
        deficient: Where M has a null space. None if the call rules that out, and the code for it
            is then not compiled.
        smooth: Whether JAX may differentiate a solve with respect to the problem.
        swapped: Whether α and β have changed places, and λ is left out. At deficient rank, that
            gives a tall fit its shortest x, and a wide one its residual.
    """

    problem: Problem
    augmented: Augmented
    deficient: Array | None = None
    smooth: bool = False
    swapped: bool = False

    def other(self) -> "System":
        return self._replace(swapped=True)

    def if_deficient(self, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return otherwise if self.deficient is None else repair(self.deficient, compute, otherwise)

    @property
    def _has_unit_alpha(self) -> bool:
        return self.augmented.is_wide == self.swapped

    @property
    def _ridge(self) -> Array | float:
        return 0.0 if self.swapped or self.problem.ridge is None else self.problem.ridge

    def alpha(self, r: Array) -> Array:
        """α r."""
        return r if self._has_unit_alpha else self._ridge * r

    def beta(self, x: Array) -> Array:
        """β L² x."""
        return (self._ridge if self._has_unit_alpha else 1) * self.problem.metric(x)

    def _whitened(self, f: Side, g: Side) -> Pair:
        """The solve for √W A, whose sides and results are those of M in another arrangement."""
        augmented = self.augmented
        top = len(augmented.m) - self.problem.a.shape[augmented.is_wide]  # the rows of the ridge
        first, second = (f, g) if self._has_unit_alpha else (None if g is None else -g, f)
        if self.swapped:
            second = None if second is None else pad(second, top, 0)
            measure = self.problem.measure(jnp.ones_like(augmented.m[0].real)[:, None])
            first, second = augmented.solve_transposed(first, second, measure)
            second = second[top:]
        else:
            first, second = augmented.solve(None if first is None else pad(first, top, 0), second)
            first = first[top:]
        return (first, second) if self._has_unit_alpha else (-second, first)

    def absent(self, r: Array) -> Array:
        """r / α in the rows of weight zero, if they hold data and α is not zero. Elsewhere 0."""
        p = self.problem
        assert p.weights is not None
        counted = p.weights[:, None] == 0
        counted &= True if p.missing is None else ~p.missing
        if self._has_unit_alpha:
            return jnp.where(counted, r, 0)
        usable = self._ridge > tiny(r) / eps(r) ** 2
        return jnp.where(counted & usable, divide(r, jnp.where(usable, self._ridge, 1)), 0)

    def _over_roots(self, r: Array) -> Array:
        roots = self.problem.whiten(jnp.ones_like(r[:, :1].real))
        return jnp.where(roots == 0, 0, divide(r, nonzero(roots)))

    def unweighted(self, r: Array, f: Side, x: Array) -> Array:
        """r from √W r. A row of weight zero is not in M, so it follows from its own equation."""
        p = self.problem
        if p.weights is None:
            return r
        return self._over_roots(r) + self.absent(plus(f, -matmul(p.a, x)))

    def _solve(self, f: Side, g: Side) -> Pair:
        r, x = self._whitened(None if f is None else self.problem.whiten(f), g)
        return self.unweighted(r, f, x), x

    def _solve_adjoint(self, f: Side, g: Side) -> Pair:
        p = self.problem
        if p.weights is None or f is None:
            s, v = self._whitened(f, g)
            return p.whiten(s), v
        absent = self.absent(f)
        g = plus(g, -p.shards.sum(inner(p.a, absent)))
        s, v = self._whitened(self._over_roots(f), g)
        return p.whiten(s) + absent, v

    def solve(self, f: Side, g: Side) -> Pair:
        """r and x."""
        p = self.problem

        def apply(r: Array, x: Array) -> Pair:
            return self.alpha(r) + matmul(p.a, x), p.correlate(r) - self.beta(x)

        return self._implicit(apply, System._solve, System._solve_adjoint, f, g)

    def solve_adjoint(self, f: Side, g: Side) -> Pair:
        """s and v with α s + W A v = f and Aᴴ s − β L² v = g."""
        p = self.problem

        def apply(s: Array, v: Array) -> Pair:
            first = self.alpha(s) + p.weigh(matmul(p.a, v))
            return first, p.shards.sum(inner(p.a, s)) - self.beta(v)

        return self._implicit(apply, System._solve_adjoint, System._solve, f, g)

    def _implicit(
        self,
        apply: Callable[[Array, Array], Pair],
        inverse: Callable[["System", Side, Side], Pair],
        inverse_adjoint: Callable[["System", Side, Side], Pair],
        f: Side,
        g: Side,
    ) -> Pair:
        """The ``inverse`` of a linear map. If `smooth`, JAX differentiates it by more solves."""
        if not self.smooth:
            return inverse(self, f, g)
        p, fixed = self.problem, self._replace(problem=lax.stop_gradient(self.problem))

        def transposed(f: Array, g: Array) -> Pair:
            # Each device holds a share of the cotangent of what they all have a copy of.
            s, v = inverse_adjoint(fixed, f.conj(), p.shards.sum(g.conj()))
            return s.conj(), v.conj() / p.shards.devices

        sides = _or_zeros(f, len(p.a), g), _or_zeros(g, p.a.shape[1], f)
        r, x = solve_in_blocks(apply, functools.partial(inverse, fixed), transposed, sides)
        return r, x

    def null(self, h: Array) -> Array:
        """For a tall A, the part of L⁻² h that lies in its null space."""
        return self.other().solve(None, -h)[1]

    def dual(self, x: Array) -> Array:
        """For a tall A and its shortest solution x, a y with Aᴴ W y = L² x."""
        return self.other().solve(None, self.other().beta(x))[0]

    def solve_adjoint_and_dual(self, f: Side, g: Array, x: Array) -> tuple[Array, Array, Array]:
        """`solve_adjoint`, with the `dual` of x as more columns. JAX may not differentiate it."""
        p, k = self.problem, x.shape[1]
        f, missing = jax.tree.map(lambda y: pad(y, 0, k, 1), (f, p.missing))
        doubled = self._replace(problem=p._replace(missing=missing))
        s, v = doubled._solve_adjoint(f, jnp.concatenate([g, p.metric(x)], axis=1))
        return s[:, :k], v[:, :k], self._over_roots(self._over_roots(s[:, k:]))

    def correction(
        self, f: Array, g: Array, x: Array, outside: Side, slope: Callable[[Array, Side], Array]
    ) -> tuple[Array, Array, Side]:
        """The changes of r, x and ``outside`` that make up for defects f and g in the equations.

        At deficient rank there is a third equation (Golub and Pereyra, SIAM J. Numer. Anal. 10,
        1973), whose defect is ``slope(y, h)`` = Aᴴ W y − h. For a tall A it says that x is the
        shortest solution. For a wide one it says that the part of b ``outside`` the range of A is
        orthogonal to it.
        """
        other = self.other()
        if outside is not None:
            moved = self.if_deficient(
                lambda: other.solve(f, -slope(outside, None))[0], jnp.zeros_like(f)
            )
            return *self.solve(f - moved, g), moved
        dr, dx = self.solve(f, g)

        def shortest() -> Array:
            return dx + self.null(slope(self.dual(x), other.beta(x)) - other.beta(dx))

        return dr, self.if_deficient(shortest, dx), None
