"""Divide and conquer, for one large tridiagonal or bidiagonal matrix. It has no lanes.

The matrix is torn into single entries. Each level joins neighbouring parts by a change of rank one,
whose `secular` equation gives the new values, and a product gives the new vectors (Cuppen, 1981; Gu
and Eisenstat, 1995). All parts of a level go together, so the number of steps grows like log n.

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

from jaxqr._lanes import thresholds
from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import pad, steps
from jaxqr._lanes.products import inner
from jaxqr._lanes.scaling import exponent, ldexp
from jaxqr._lanes.sums import largest
from jaxqr._qr.rotations import rotation
from jaxqr._spectral.secular import Points, Range, Roots, find_roots


class _Level(NamedTuple):
    """For each index, where its pair of parts begins, where the upper ends, and where the lower.

    An index that is joined to nothing is a pair by itself.
    """

    first: Any
    seam: Any
    last: Any
    in_blocks: Any  # whether no pair crosses from one of `thresholds.BLOCKS` to the next


def _levels(n: int, width: int) -> _Level:
    """Parts double in size within blocks of this width, and then from block to block."""
    i, levels = np.arange(width * thresholds.BLOCKS, dtype=np.int32), []
    for unit, span in (1, width), (width, len(i)):
        for size in (unit << k for k in range((span // unit - 1).bit_length())):
            first = i - i % span % (2 * size)
            end = np.minimum(np.minimum(first + 2 * size, i - i % span + span), n)
            joined = (first + size < end) & (i < end)
            places = np.where(joined, [first, first + size - 1, end - 1], i)
            levels.append((*places, span == width))
    return _Level(*map(np.stack, zip(*levels, strict=True)))


def _pairwise(in_blocks: Array, function: Callable[..., Any], *args: Any) -> Any:
    """The low levels are block diagonal, which saves most of their work."""

    def by_blocks() -> Any:
        split = jax.tree.map(
            lambda x: x.reshape(thresholds.BLOCKS, len(x) // thresholds.BLOCKS, *x.shape[1:]), args
        )
        return jax.tree.map(lambda y: lax.collapse(y, 0, 2), jax.vmap(function)(*split))

    return lax.cond(in_blocks, by_blocks, lambda: function(*args))


def _turned(roots: Roots, z: Array, vt: Array, ut: Array | None) -> tuple[Array, Array | None]:
    """Vᵀ and Uᵀ for the new values. U S = M V, where M is the old S with z in its zero row."""
    v, factors = roots.vectors(z)
    if ut is not None:
        old = jnp.sqrt(roots.poles.total)[:, None]
        new = jnp.sqrt(roots.origins.total + roots.offsets)
        at_seam = (old == 0) & (roots.poles.starts[:, None] == roots.poles.starts)
        ut = inner(jnp.where(at_seam, factors / new, v * (old / new)), ut)
    return inner(v, vt), ut


class _Parts(NamedTuple):
    """Before each row of Vᵀ stand its entries at the top and at the bottom of its part."""

    values: Array
    vt: Array
    ut: Array | None


def _join(parts: _Parts, level: _Level, couplings: Array, limits: Range, svd: bool) -> _Parts:
    (values, vt, ut), (first, seam, last, in_blocks) = parts, level
    i, joined = steps(len(values)), first < last
    z = joined * couplings * jnp.where(i <= seam, vt[:, 1], vt[:, 0])
    inward = joined[:, None] & (steps(vt.shape[1]) == jnp.where(i <= seam, 1, 0)[:, None])
    vt = jnp.where(inward, 0, vt)
    if svd:  # turn the two null vectors, so that z misses one: that of the joined part
        g, other = rotation(z[seam], z[last]), jnp.where(i == seam, last, seam)
        g = g._replace(s=jnp.where(i == last, -g.s, g.s)).only(joined & ((i == seam) | (i == last)))
        vt = g.c[:, None] * vt + g.s[:, None] * vt[other]
        z, first = jnp.where(i == last, 0, g(z, z[other])[0]), jnp.where(i == last, i, first)
        joined &= i != last

    starts, poles, z, order = lax.sort((first, values, z, i), num_keys=2)
    pairwise = functools.partial(_pairwise, in_blocks)
    points = Points(poles, (i - starts) * limits.step, starts, squares=svd)
    roots = find_roots(points, jnp.maximum(z * z, limits.step), limits, pairwise)
    new = roots.origins.total + roots.offsets
    vt, turned = pairwise(_turned, roots, z, *jax.tree.map(lambda x: x[order], (vt, ut)))
    values = jnp.where(joined, jnp.sqrt(new) if svd else new, values)
    return _Parts(values, vt, select(joined[:, None], turned, ut))


def _conquer(
    values: Array, above: Array, below: Array, limits: Range, vectors: bool, svd: bool
) -> _Parts:
    """At seam k, z is ``above[k]`` times row k of V, then ``below[k]`` times row k + 1."""
    n, width = len(values), -(-len(values) // thresholds.BLOCKS)
    levels, size = _levels(n, width), width * thresholds.BLOCKS
    couplings = jnp.concatenate([pad(x, 0, size - len(x)) for x in (above, below)])
    couplings = couplings[levels.seam + size * (np.arange(size) > levels.seam)]
    identity = jnp.eye(size, n * vectors, dtype=values.dtype)
    vt = jnp.pad(identity, ((0, 0), (2, 0)), constant_values=1)
    start = _Parts(pad(values, 0, size - n), vt, identity if svd and vectors else None)
    return lax.scan(
        lambda parts, item: (_join(parts, *item, limits, svd), None), start, (levels, couplings)
    )[0]


def _to_norm(d: Array, e: Array, norm: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The two diagonals scaled to about this norm, and the way back for the values."""
    both = jnp.concatenate([d, e])
    size = largest(both)
    shift = exponent(norm) - exponent(size)
    d, e = jnp.split(ldexp(both, shift), [len(d)])
    return d, e, lambda values: jnp.where(size == 0, 0, ldexp(values[: len(d)], -shift))


def tridiagonal_eigh(d: Array, e: Array, vectors: bool) -> tuple[Array, Array]:
    """The eigenvalues in no order, and the vectors, which have no rows unless they are wanted."""
    limits = Range.of(d)
    d, e, restored = _to_norm(d, e, limits.norm)
    torn, root = d - pad(abs(e), 0, 1) - pad(abs(e), 1, 0), jnp.sqrt(abs(e))
    values, vt, _ = _conquer(torn, root, jnp.where(e < 0, -root, root), limits, vectors, svd=False)
    return restored(values), vt[: len(d), 2:].T


def bidiagonal_svd(d: Array, e: Array, vectors: bool) -> tuple[Array, Array, Array]:
    """U, S and V, likewise. A row and a column of zeros are added, to be the last null ones."""
    n, limits = len(d), Range.of(d)
    d, e, restored = _to_norm(d, e, jnp.sqrt(limits.norm))
    values, vt, ut = _conquer(jnp.zeros(n + 1, d.dtype), d, e, limits, vectors, svd=True)
    v = vt[:n, 2 : n + 2].T
    return v if ut is None else ut[:n, :n].T, restored(values), v
