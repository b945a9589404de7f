"""The Hessenberg and Schur forms from start to finish: scale, reduce, iterate, and standardise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.elementwise import elementwise
from jaxqr._lanes.indexing import diagonal, triu, with_diagonal
from jaxqr._lanes.scaling import scaled
from jaxqr._spectral import blocks
from jaxqr._spectral.conventions import prepare, standard_phases
from jaxqr._spectral.schur import early, francis
from jaxqr._spectral.schur.hessenberg import reduce_to_hessenberg
from jaxqr._spectral.schur.reorder import reorder
from jaxqr._target import thresholds


def hessenberg(a: Array) -> tuple[Array, Array]:
    a, e, finite = prepare(a)
    h, q = reduce_to_hessenberg(a)
    return nan_unless(finite, (scaled(h, e), q))


def hessenberg_to_schur(h: Array, q: Array) -> tuple[Array, Array, Array]:
    """T and Q Z with H = Z T Zᴴ, and which lanes converged."""
    if len(h) == 1:
        return h, q, jnp.ones(h.shape[2:], bool)
    large = h.ndim == 2 and len(h) > thresholds.EARLY_DEFLATION_ORDER
    step = early.deflate_and_sweep if large else francis.sweep
    t, z, cut, converged = francis.iterate(h, q, step)
    return *((triu(t), z) if jnp.iscomplexobj(t) else blocks.standardize(t, z, ~cut)), converged


def standard_schur(t: Array, z: Array) -> tuple[Array, Array]:
    """The same Z T Zᴴ, with the largest entry of each column of Z positive."""
    z, phases = standard_phases(z)
    return with_diagonal(phases.conj()[:, None] * t * phases, diagonal(t)), z


def _scaled_schur(a: Array, output: str) -> tuple[Array, Array, Array, Array]:
    """T / 2ᵉ, Z, e, and the lanes that succeeded."""
    a, e, finite = prepare(a)
    t, z, converged = hessenberg_to_schur(*reduce_to_hessenberg(a))
    return *(blocks.to_complex(t, z) if output == "complex" else (t, z)), e, finite & converged


def schur(a: Array, output: str) -> tuple[Array, Array]:
    t, z, e, found = _scaled_schur(a, output)
    t, z = standard_schur(t, z)
    return nan_unless(found, (scaled(t, e), z))


def sorted_schur(a: Array, constants: Sequence[Array], output: str, sort: Any) -> tuple[Array, ...]:
    """The Schur form with the chosen eigenvalues first. The jaxpr ``sort`` reads ``constants``."""
    t, z, e, found = _scaled_schur(a, output)
    chosen = elementwise(sort, constants, a.ndim - 2, bool)(scaled(blocks.eigenvalues(t), e))
    t, z, count, accurate = reorder(t, z, chosen)
    (t, z), found = standard_schur(t, z), found & accurate
    return *nan_unless(found, (scaled(t, e), z)), jnp.where(found, count, -1)
