"""The 2 by 2 blocks on the diagonal of a matrix. They are disjoint, so all are treated at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._lanes.choices import select
from jaxqr._lanes.indexing import adjoint, diagonal, index, pad, triu, with_diagonal
from jaxqr._lanes.scaling import divide, magnitude, nonzero
from jaxqr._qr.rotations import Rotation, rotation
from jaxqr._target.fusion import stored


class Pair(NamedTuple):
    """[[a, b], [c, d]]."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def along_diagonal(cls, t: Array) -> "Pair":
        """Entry k is the block in rows k and k + 1."""
        main = stored(diagonal(t))
        return cls(main[:-1], stored(diagonal(t, 1)), stored(diagonal(t, -1)), main[1:])

    def discriminant(self) -> tuple[Array, Array]:
        """The eigenvalues are (a + d)/2 ± unit·√value. Returns the value and the unit."""
        half_gap = (self.a - self.d) / 2
        coupling = jnp.sqrt(magnitude(self.b)) * jnp.sqrt(magnitude(self.c))
        unit = nonzero(jnp.maximum(magnitude(half_gap), coupling))
        # Dividing b and c alike could overflow one of them.
        ordered = magnitude(self.b) > magnitude(self.c)
        large, small = select(ordered, (self.b, self.c), (self.c, self.b))
        return divide(half_gap, unit) ** 2 + divide(divide(small, unit) * large, unit), unit

    def offsets(self) -> tuple[Array, Array]:
        """The eigenvalues minus d, the farther one first; for a real block, their real parts."""
        half_gap, (value, unit) = (self.a - self.d) / 2, self.discriminant()
        root = unit * jnp.sqrt(value if jnp.iscomplexobj(value) else jnp.maximum(value, 0))
        far = half_gap + jnp.where((divide(half_gap, unit).conj() * root).real < 0, -root, root)
        near = -(self.b / nonzero(far)) * self.c  # their product is −bc, and this cannot cancel
        real_part = (far == 0) if jnp.iscomplexobj(value) else (far == 0) | (value < 0)
        return far, jnp.where(real_part, half_gap, near)

    def wilkinson_shift(self) -> Array:
        """The eigenvalue nearer to d."""
        return self.d + self.offsets()[1]

    def rotated(self, g: Rotation) -> "Pair":
        """G P Gᵀ, for real G."""
        (a, c), (b, d) = g(self.a, self.c), g(self.b, self.d)
        return Pair(*g(a, b), *g(c, d))


def _then(first: Rotation, second: Rotation) -> Rotation:
    return Rotation(
        first.c * second.c - first.s * second.s, first.s * second.c + first.c * second.s
    )


def _equalise(p: Pair) -> tuple[Pair, Rotation]:
    """Make a = d. Of the two rotations that do, take the one that leaves |b| ≥ |c|."""
    double = rotation(p.b + p.c, p.d - p.a)  # by twice the angle
    cosine, sine = select(p.b < p.c, (-double.c, -double.s), tuple(double))
    g = rotation(*select(cosine >= 0, (1 + cosine, sine), (sine, 1 - cosine)))
    mean = (p.a + p.d) / 2
    return p.rotated(g)._replace(a=mean, d=mean), g


def _split(p: Pair) -> tuple[Pair, Rotation]:
    """Make a block with real eigenvalues triangular.

    Each eigenvalue is found as the diagonal entry nearer to it, plus a small change. The first also
    equals d + far, but that sum cancels if the eigenvalue is much smaller than d.
    """
    far, near = p.offsets()
    return Pair(p.a - near, p.b - p.c, jnp.zeros_like(p.c), p.d + near), rotation(far, p.c)


def _rotate_rows(g: Rotation, tops: Array, x: Array) -> Array:
    """Rotate rows k and k + 1 by entry k of ``g``, wherever ``tops`` is true."""
    upper, lower = Rotation(g.c[:, None], g.s[:, None])(x[:-1], x[1:])
    x = jnp.where(pad(tops, 0, 1)[:, None], pad(upper, 0, 1), x)
    return stored(jnp.where(pad(tops, 1, 0)[:, None], pad(lower, 1, 0), x))


def rotate_columns(g: Rotation, tops: Array, x: Array) -> Array:
    """X Gᴴ."""
    return adjoint(_rotate_rows(g, tops, adjoint(x)))


def similar(g: Rotation, tops: Array, x: Array) -> Array:
    """G X Gᴴ."""
    return rotate_columns(g, tops, _rotate_rows(g, tops, x))


def _with_blocks(t: Array, tops: Array, p: Pair) -> Array:
    """The upper triangle of T, with the given blocks in place."""
    i, j, t = index(t, 0), index(t, 1), triu(t)
    for row, column, value in zip((0, 0, 1, 1), (0, 1, 0, 1), p, strict=True):
        here = pad(tops, row, 1 - row)[:, None] & (j - i == column - row)
        t = jnp.where(here, pad(stored(value), row, 1 - row)[:, None], t)
    return t


def standardize(t: Array, z: Array, tops: Array) -> tuple[Array, Array]:
    """Make each real block triangular, or else give it a = d and b·c < 0."""
    p = Pair.along_diagonal(t)
    conjugate = p.discriminant()[0] < 0
    equal, first = _equalise(p)
    p = Pair(*map(stored, select(conjugate, equal, p)))
    # Decided again, since rounding can carry a nearly double eigenvalue across the boundary.
    real = p.discriminant()[0] >= 0
    triangle, second = _split(p)
    g = Rotation(*map(stored, _then(first.only(conjugate), second.only(real))))
    return _with_blocks(similar(g, tops, t), tops, select(real, triangle, p)), rotate_columns(
        g, tops, z
    )


def _imaginary_parts(p: Pair) -> Array:
    b, c = select(p.c != 0, (p.b, p.c), (jnp.ones_like(p.b), jnp.ones_like(p.c)))
    return jnp.sqrt(abs(b)) * jnp.sqrt(abs(c))


def eigenvalues(t: Array) -> Array:
    """Those of a Schur form, in order; in a pair, the one above the real axis comes first."""
    if jnp.iscomplexobj(t):
        return diagonal(t)
    p = Pair.along_diagonal(t)
    heights = jnp.where(p.c != 0, _imaginary_parts(p), 0)
    return lax.complex(diagonal(t), pad(heights, 0, 1) - pad(heights, 1, 0))


def complex_rotations(t: Array) -> tuple[Rotation, Array]:
    """The rotations that make standard real blocks triangular, and where those blocks are."""
    p = Pair.along_diagonal(t)
    return rotation(p.b + 0j, 1j * _imaginary_parts(p)), p.c != 0


def to_complex(t: Array, z: Array) -> tuple[Array, Array]:
    """The complex Schur form from the real one."""
    if jnp.iscomplexobj(t):
        return t, z
    g, tops = complex_rotations(t)
    return with_diagonal(triu(similar(g, tops, t)), eigenvalues(t)), rotate_columns(g, tops, z)
