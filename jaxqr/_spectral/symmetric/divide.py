"""Divide and conquer, for one large tridiagonal or bidiagonal matrix. It has no lanes.

The matrix is torn into single entries. Each level joins neighbouring parts by a change of rank one,
whose `secular` equation gives the new values, and a product gives the new vectors (Cuppen, 1981; Gu
and Eisenstat, 1995). All parts of a level go together, so the number of steps grows like log n.

The tearing is the same for every matrix. But where an entry beside the diagonal is negligible, the
matrix falls into sections: each has a scale of its own, and no join reaches from one to another.

A part of a bidiagonal matrix lacks its last row, so its last value is zero and has a null vector.
Joining two parts puts back the row at the seam, which in their bases is z.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import pad, steps
from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import eps, exponent, ldexp, phase
from jaxqr._lanes.sums import largest
from jaxqr._qr.rotations import rotation
from jaxqr._spectral.symmetric.secular import Points, Range, Roots, find_roots
from jaxqr._target import thresholds
from jaxqr._target.fusion import stored

# The roots have converged if they are exact for a z within this many √n·eps of the true one. Hard
# matrices of order up to 400 came to less than a half.
_MOST_ERROR = 16


class _Level(NamedTuple):
    """Which neighbouring parts one level joins.

    For each index it has the ``first`` and the ``last`` index of its pair of parts, and the
    ``seam``, which is the last index of the upper part. An index that is joined to nothing is a
    pair by itself.
    """

    first: Any
    seam: Any
    last: Any
    in_blocks: Any  # whether no pair crosses from one of `thresholds.BLOCKS` to the next
    joined: Any

    def within(self, start: Array, end: Array, svd: bool) -> "_Level":
        """Restrict the joins to the sections with these bounds.

        A bidiagonal section also takes the seam after its end, which holds its last row.
        """
        joined = self.joined & (start < end) & (start <= self.seam) & (self.seam < end + svd)
        first = jnp.where(joined, jnp.maximum(self.first, start), steps(len(start)))
        return self._replace(first=first, joined=joined)


def _levels(n: int, width: int) -> _Level:
    """Plan all levels. Parts double within blocks of this width, and then from block to block."""
    i, levels = np.arange(width * thresholds.BLOCKS, dtype=np.int32), []
    for unit, span in (1, width), (width, len(i)):
        for size in (unit << k for k in range((span // unit - 1).bit_length())):
            first = i - i % span % (2 * size)
            end = np.minimum(np.minimum(first + 2 * size, i - i % span + span), n)
            joined = (first + size < end) & (i < end)
            places = np.where(joined, [first, first + size - 1, end - 1], i)
            levels.append((*places, span == width, joined))
    return _Level(*map(np.stack, zip(*levels, strict=True)))


def _pairwise(in_blocks: Array, function: Callable[..., Any], *args: Any) -> Any:
    """Apply ``function``, to each diagonal block if ``in_blocks``, which saves most of its work."""

    def by_blocks() -> Any:
        split = jax.tree.map(
            lambda x: x.reshape(thresholds.BLOCKS, len(x) // thresholds.BLOCKS, *x.shape[1:]), args
        )
        return jax.tree.map(lambda y: lax.collapse(y, 0, 2), jax.vmap(function)(*split))

    return lax.cond(in_blocks, by_blocks, lambda: function(*args))


def _turned(roots: Roots, z: Array, vt: Array, ut: Array | None) -> tuple[Any, Array]:
    """Vᵀ and Uᵀ for the new values; and how far z had to move for them to be exact.

    U S = M V, where M is the old S with z in its zero row.
    """
    fitted = jnp.where(z < 0, -1, 1) * roots.fitted_z()
    v, factors = roots.vectors(fitted)
    if ut is not None:
        old = jnp.sqrt(roots.poles.total)[:, None]
        new = jnp.sqrt(roots.origins.total + roots.offsets)
        at_seam = (old == 0) & (roots.poles.starts[:, None] == roots.poles.starts)
        ut = inner(jnp.where(at_seam, factors / new, v * (old / new)), ut)
    return (inner(v, vt), ut), abs(fitted - z)


class _Parts(NamedTuple):
    """The values and vectors of all the parts so far.

    ``vt`` has two extra columns in front: each vector's first and last entry within its part.
    """

    values: Array
    vt: Array
    ut: Array | None
    error: Array  # the most that any z had to move


def _join(parts: _Parts, level: _Level, couplings: Array, limits: Range, svd: bool) -> _Parts:
    (values, vt, ut, error), (first, seam, last, in_blocks, joined) = parts, level
    i = steps(len(values))
    z = joined * couplings * jnp.where(i <= seam, vt[:, 1], vt[:, 0])
    inward = joined[:, None] & (steps(vt.shape[1]) == jnp.where(i <= seam, 1, 0)[:, None])
    vt = jnp.where(inward, 0, vt)
    if svd:  # turn the two null vectors, so that z misses one: that of the joined part
        g, other = rotation(z[seam], z[last]), jnp.where(i == seam, last, seam)
        g = g._replace(s=jnp.where(i == last, -g.s, g.s)).only(joined & ((i == seam) | (i == last)))
        vt = g.c[:, None] * vt + g.s[:, None] * stored(vt[other])
        z, first = jnp.where(i == last, 0, g(z, z[other])[0]), jnp.where(i == last, i, first)
        joined &= i != last

    starts, poles, z, order = lax.sort((first, values, z, i), num_keys=2)
    pairwise = functools.partial(_pairwise, in_blocks)
    points = Points(poles, (i - starts) * limits.step, starts, squares=svd)
    roots = find_roots(points, jnp.maximum(z * z, limits.step), limits, pairwise)
    new = roots.origins.total + roots.offsets
    turned, moved = pairwise(_turned, roots, z, *jax.tree.map(lambda x: x[order], (vt, ut)))
    values = jnp.where(joined, jnp.sqrt(new) if svd else new, values)
    vt, ut = select(joined[:, None], turned, (vt, ut))
    return _Parts(values, vt, ut, jnp.maximum(error, moved))


class _Sections(NamedTuple):
    """For each index: the first and last of its section, and the largest entry there."""

    start: Array
    end: Array
    size: Array

    @classmethod
    def of(cls, d: Array, e: Array) -> "_Sections":
        """Split wherever the off-diagonal e is zero. e is as long as d, and ends in a zero."""
        i, sizes = steps(len(d)), jnp.maximum(abs(d), abs(e))
        first_largest = functools.partial(lax.argmax, axis=1, index_dtype=jnp.int32)
        end = first_largest((e == 0) & (i >= i[:, None]))
        same = end == end[:, None]
        return cls(first_largest(same), end, sizes[first_largest(jnp.where(same, sizes, -1))])

    def shift(self, norm: Array) -> Array:
        """The exponents of the powers of two that bring each section to about this norm."""
        return exponent(norm) - exponent(self.size)


def _conquer(
    values: Array, above: Array, below: Array, sections: _Sections, vectors: bool, svd: bool
) -> tuple[Array, Array, Array | None, Array]:
    """The values, Vᵀ, Uᵀ, and whether every root was found.

    At seam k, z is ``above[k]`` times row k of V, then ``below[k]`` times row k + 1.
    """
    n, limits = len(values), Range.of(values)
    width = -(-(n + svd) // thresholds.BLOCKS)
    levels, size = _levels(n + svd, width), width * thresholds.BLOCKS
    values, above, below, start, end = (
        pad(x, 0, size - n) for x in (values, above, below, *sections[:2])
    )
    couplings = jnp.concatenate([above, below])
    couplings = couplings[levels.seam + size * (np.arange(size) > levels.seam)]
    identity = jnp.eye(size, n * vectors, dtype=values.dtype)
    vt = jnp.pad(identity, ((0, 0), (2, 0)), constant_values=1)

    def step(parts: _Parts, item: tuple[_Level, Array]) -> tuple[_Parts, None]:
        return _join(parts, item[0].within(start, end, svd), item[1], limits, svd), None

    parts = _Parts(values, vt, identity if svd and vectors else None, jnp.zeros_like(values))
    values, vt, ut, error = lax.scan(step, parts, (levels, couplings))[0]
    converged = largest(error) <= _MOST_ERROR * n**0.5 * eps(values) * jnp.sqrt(limits.norm)
    return values[:n], vt[:n, 2:], None if ut is None else ut[:n], converged


def tridiagonal_eigh(d: Array, e: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """Return the eigenvalues in no order, the eigenvectors, and whether they converged.

    Without ``vectors``, the matrix of eigenvectors has no rows.
    """
    roots = jnp.sqrt(abs(d))
    e = pad(jnp.where(abs(e) <= eps(e) * roots[:-1] * roots[1:], 0, e), 0, 1)
    sections = _Sections.of(d, e)
    shift = sections.shift(Range.of(d).norm)
    d, e = ldexp(jnp.stack([d, e]), shift)
    torn, root = d - abs(e) - pad(abs(e), 1, -1), jnp.sqrt(abs(e))
    below = jnp.where(e < 0, -root, root)
    values, vt, _, converged = _conquer(torn, root, below, sections, vectors, svd=False)
    return ldexp(values, -shift), vt.T, converged


def bidiagonal_svd(d: Array, e: Array, vectors: bool) -> tuple[Array, Array, Array, Array]:
    """Return U, S in no order, V, and whether they converged.

    A column of zeros is added, so that the whole matrix has a null vector as each part does.
    """
    e = pad(jnp.where(abs(e) <= eps(e) * jnp.minimum(abs(d[:-1]), abs(d[1:])), 0, e), 0, 1)
    sections = _Sections.of(d, e)
    shift, alone = sections.shift(jnp.sqrt(Range.of(d).norm)), sections.start == sections.end
    above, below = ldexp(jnp.stack([d, e]), shift)
    values, vt, ut, converged = _conquer(jnp.zeros_like(d), above, below, sections, vectors, True)
    u = vt.T if ut is None else ut.T * jnp.where(alone, phase(d), 1)
    return u, jnp.where(alone, abs(d), ldexp(values, -shift)), vt.T, converged
