"""The public eigenvalue and singular value functions."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqr._spectral import problems
from jaxqr._spectral.iteration import SHIFTS
from jaxqr._transform import arguments
from jaxqr._transform.operation import Operation


class SVDResult(NamedTuple):
    U: Array
    S: Array
    Vh: Array


class HessenbergResult(NamedTuple):
    H: Array
    Q: Array


class SchurResult(NamedTuple):
    T: Array
    Z: Array


class EigResult(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


class QRIterationResult(NamedTuple):
    T: Array
    Z: Array
    iterations: Array
    converged: Array


def svd(a: ArrayLike) -> SVDResult:
    """The thin decomposition A = U diag(S) Vh, with S descending.

    For ``a`` of shape (..., m, n) and k = min(m, n), U is (..., m, k) and Vh is (..., k, n); both
    are orthonormal at any rank. In each pair of singular vectors the shorter one (the right one, if
    A is square) has its largest entry real and positive.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.svd(jnp.array([[0.0, 2.0], [3.0, 0.0]])).S)
    [3. 2.]
    """
    return SVDResult(*arguments.call(problems.svd, {"a": arguments.matrix("a", a)}))


def hessenberg(a: ArrayLike) -> HessenbergResult:
    """A = Q H Qᴴ for ``a`` of shape (..., n, n), with H zero below its subdiagonal.

    The subdiagonal is real and ≥ 0, and the first column of Q is that of the identity.

    >>> import jax.numpy as jnp, jaxqr
    >>> H, Q = jaxqr.hessenberg(jnp.array([[1.0, 0, 0], [3, 1, 0], [4, 0, 1]]))
    >>> print(H[:, 0])
    [1. 5. 0.]
    """
    return HessenbergResult(*arguments.call(problems.hessenberg, {"a": arguments.square("a", a)}))


def schur(a: ArrayLike, output: Literal["real", "complex"] = "real") -> SchurResult:
    """A = Z T Zᴴ for ``a`` of shape (..., n, n), with Z unitary and T triangular or nearly so.

    T is upper triangular if A is complex or ``output="complex"``. Otherwise it is real, with a
    block [[a, b], [c, a]] for each pair of eigenvalues a ± i√(−bc), where |b| ≥ |c|. The largest
    entry of each column of Z is real and positive.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.schur(jnp.array([[1.0, 0.0], [2.0, 3.0]])).T.diagonal().sort())
    [1. 3.]
    """
    arguments.option("output", output, ("real", "complex"))
    matrices = {"a": arguments.square("a", a)}
    return SchurResult(*arguments.call(problems.schur, matrices, output=output))


def _eigen(problem: Operation, a: ArrayLike, *wanted: int) -> Sequence[Array]:
    return arguments.call(problem, {"a": arguments.square("a", a)}, wanted=wanted)


def eig(a: ArrayLike) -> EigResult:
    """A V = V diag(λ) for ``a`` of shape (..., n, n). Both results are complex, in no set order.

    Each column of V has unit length and its largest entry real and positive. For real A, conjugate
    pairs are adjacent, the one above the real axis first.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.eig(jnp.array([[0.0, -1.0], [1.0, 0.0]])).eigenvalues.imag)
    [ 1. -1.]
    """
    return EigResult(*_eigen(problems.eig, a, 0, 1))


def eigvals(a: ArrayLike) -> Array:
    """The eigenvalues alone, without the work for the vectors. Complex, in no set order.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.eigvals(jnp.array([[2.0, 1.0], [0.0, 3.0]])).real)
    [2. 3.]
    """
    return _eigen(problems.eigvals, a, 0)[0]


def eigh(a: ArrayLike) -> EigResult:
    """(A + Aᴴ)/2 = V diag(λ) Vᴴ for ``a`` of shape (..., n, n), with λ real and ascending.

    V is unitary, and the largest entry of each column is real and positive.

    >>> import jax.numpy as jnp, jaxqr
    >>> values, vectors = jaxqr.eigh(jnp.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> print(jnp.array_str(values, precision=3))
    [1. 3.]
    """
    return EigResult(*_eigen(problems.eigh, a, 0, 1))


def eigvalsh(a: ArrayLike) -> Array:
    """The eigenvalues of `eigh`, without the work for the vectors.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jnp.array_str(jaxqr.eigvalsh(jnp.array([[2.0, 1.0], [1.0, 2.0]])), precision=3))
    [1. 3.]
    """
    return _eigen(problems.eigvalsh, a, 0)[0]


def qr_iteration(
    a: ArrayLike,
    *,
    shift: Literal["none", "rayleigh", "wilkinson"] = "wilkinson",
    deflate: bool = True,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
) -> QRIterationResult:
    """Repeat A − cI = Q R, A ← R Q + cI. It is there to be watched: `schur` is the one to use.

    Args:
        a: Shape (..., n, n).
        shift: c is zero, the last diagonal entry, or the eigenvalue of the last 2 by 2 block
            nearer to that entry. For real A it stays real, so complex eigenvalues converge slowly.
        deflate: Work only on the rows that have not converged.
        tol: Entries up to ``tol`` times the Frobenius norm of A count as zero; by default 2·eps.
        max_iterations: The default is 100·max(10, n). It may be traced or have batch axes.

    Returns:
        T and Z with A = Z T Zᴴ, the number of iterations, and whether T is a Schur form. If so it
        is standardised as in `schur`. If not, T is the last iterate, and derivatives are NaN.

    >>> import jax.numpy as jnp, jaxqr
    >>> T, Z, iterations, converged = jaxqr.qr_iteration(jnp.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> print(jnp.array_str(T.diagonal().sort(), precision=3), converged)
    [1. 3.] True
    """
    arguments.option("shift", shift, SHIFTS)
    arguments.option("deflate", deflate, (True, False))
    a = arguments.square("a", a)
    if max_iterations is None:
        max_iterations = 100 * max(10, a.shape[-1])
    elif not isinstance(max_iterations, Array | np.ndarray):
        arguments.integer("max_iterations", max_iterations, 0)
    reals = {
        "tol": arguments.real("tol", tol),
        "max_iterations": arguments.real("max_iterations", max_iterations),
    }
    results = arguments.call(problems.qr_iteration, {"a": a}, reals, shift=shift, deflate=deflate)
    return QRIterationResult(*results)
