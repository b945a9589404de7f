"""Each spectral factorization of one matrix as a transformable function."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxqr._spectral import decompositions, derivatives, iteration
from jaxqr._spectral.svd import svd as svd_kernel
from jaxqr._transform.operation import Operation, Rule


def _complex(a: Array) -> Array:
    return a.astype(jnp.promote_types(a.dtype, jnp.complex64))


def svd(a: Array) -> Sequence[Array]:
    if a.size == 0:
        return a[:, :0], a.real.ravel(), a[:0]
    u, s, v = Operation(svd_kernel, Rule(3, derivatives.svd_jvp))(a)
    return u, s, v.conj().T


def hessenberg(a: Array) -> Sequence[Array]:
    if a.size == 0:
        return a, a
    return Operation(decompositions.hessenberg, Rule(2, derivatives.hessenberg_jvp))(a)


def schur(a: Array, output: str) -> Sequence[Array]:
    if a.size == 0:
        return [_complex(a) if output == "complex" else a] * 2
    kernel = functools.partial(decompositions.schur, output=output)
    return Operation(kernel, Rule(2, derivatives.schur_jvp))(a)


def eigen(a: Array, hermitian: bool, vectors: bool) -> Sequence[Array]:
    """The eigenvalues and, with ``vectors``, the eigenvectors."""
    if a.size == 0:
        empty = [a.real.ravel(), a] if hermitian else [_complex(a).ravel(), _complex(a)]
        return empty[: 1 + vectors]
    kernel = decompositions.eigh if hermitian else decompositions.balanced_eig
    full = (
        decompositions.eig if vectors and not hermitian else functools.partial(kernel, vectors=True)
    )
    rule = Rule(2, derivatives.eigh_jvp if hermitian else derivatives.eig_jvp)
    return Operation(lambda a: full(a)[:2] if vectors else kernel(a, False), rule, full)(a)


def qr_iteration(
    a: Array, tol: Array | None, max_iterations: Array, shift: str, deflate: bool
) -> Sequence[Array]:
    if a.size == 0:
        return a, a, jnp.int32(0), jnp.bool(True)
    kernel = functools.partial(iteration.qr_iteration, shift=shift, deflate=deflate)
    limits = lax.stop_gradient((tol, max_iterations))
    return Operation(kernel, Rule(2, derivatives.iteration_jvp))(a, *limits)
