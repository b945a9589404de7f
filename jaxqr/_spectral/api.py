"""The public eigenvalue and singular value functions."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, overload

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqr._spectral.functions import hermitian
from jaxqr._spectral.functions.low_rank import low_rank as leading_part
from jaxqr._spectral.functions.polar import polar as polar_factors
from jaxqr._spectral.schur import eig as general
from jaxqr._spectral.schur import operations
from jaxqr._spectral.schur.iteration import SHIFTS
from jaxqr._spectral.singular import operations as singular
from jaxqr._spectral.symmetric import eigh as symmetric
from jaxqr._spectral.symmetric import generalized
from jaxqr._transform import arguments, foreign
from jaxqr._transform.dispatch import compiled
from jaxqr._transform.foreign import Routine
from jaxqr._transform.operation import Operation

Output = Literal["real", "complex"]
Sort = Literal["lhp", "rhp", "iuc", "ouc"] | Callable[[Array], ArrayLike]

_REGIONS: dict[str, Callable[[Array], Array]] = {
    "lhp": lambda value: value.real < 0,
    "rhp": lambda value: value.real >= 0,
    "iuc": lambda value: abs(value) <= 1,
    "ouc": lambda value: abs(value) > 1,
}


class SVDResult(NamedTuple):
    U: Array
    S: Array
    Vh: Array


class LowRankResult(NamedTuple):
    left: Array
    right: Array


class PolarResult(NamedTuple):
    U: Array
    P: Array


class BalanceResult(NamedTuple):
    B: Array
    scales: Array


class HessenbergResult(NamedTuple):
    H: Array
    Q: Array


class SchurResult(NamedTuple):
    T: Array
    Z: Array


class SortedSchurResult(NamedTuple):
    T: Array
    Z: Array
    count: Array  # type: ignore[assignment]


class EigResult(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


class QRIterationResult(NamedTuple):
    T: Array
    Z: Array
    iterations: Array
    converged: Array


@compiled("full_matrices", "kernel")
def svd(a: ArrayLike, *, full_matrices: bool = False, kernel: Routine | None = None) -> SVDResult:
    """The decomposition A = U diag(S) Vh, with S descending.

    For ``a`` of shape (..., m, n) and k = min(m, n), U is (..., m, k) and Vh is (..., k, n); both
    are orthonormal at any rank. In each pair of singular vectors the shorter one (the right one, if
    A is square) has its largest entry real and positive. With ``full_matrices`` they are completed
    to square matrices, so the last rows of Vh are the conjugates of null vectors of a wide A.

    ``kernel`` is a routine to use in place of ours, such as `jnp.linalg.svd`. It is given one
    matrix, A or Aᴴ, and ``full_matrices=False`` if it takes that. Phases and derivatives stay ours.

    At repeated or zero singular values, a matrix rebuilt from the factors has a finite but wrong
    derivative, and so has a Hessian of S. Write U f(S) Vh with `polar` and `matrix_function`, as
    below, and a truncation with `low_rank`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> print(jaxqr.svd(jnp.array([[0.0, 2.0], [3.0, 0.0]])).S)
    [3. 2.]
    >>> def clipped(t):
    ...     U, P = jaxqr.polar(jnp.array([[1, t], [t, 1]]))
    ...     return U @ jaxqr.matrix_function(lambda s: jnp.clip(s, 0.9, 1.1), P)
    >>> print(jax.jacfwd(clipped)(0.0)[0, 1].round(3))
    1.0
    """
    arguments.option("full_matrices", full_matrices, (False, True))
    problem = singular.full_svd if full_matrices else singular.svd
    kernel = foreign.checked(kernel, "svd")
    return SVDResult(*arguments.call(problem, {"a": arguments.matrix("a", a)}, kernel=kernel))


@compiled()
def svdvals(a: ArrayLike) -> Array:
    """The singular values of `svd`, without the work for the vectors.

    At repeated or zero singular values their Hessian is finite but wrong; see `svd`.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.svdvals(jnp.array([[0.0, 2.0], [3.0, 0.0]])))
    [3. 2.]
    """
    return arguments.call(singular.svdvals, {"a": arguments.matrix("a", a)})


@compiled("k", "kernel")
def low_rank(a: ArrayLike, k: int, *, kernel: Routine | None = None) -> LowRankResult:
    """Two factors whose product is the nearest matrix of rank k to ``a``, of shape (..., m, n).

    ``left`` is (..., m, k), and holds the first k left singular vectors. ``right`` is leftᴴ A, of
    shape (..., k, n). ``k`` is static, and ``kernel`` is a routine for the SVD, as in `svd`.

    Use it for whatever a rotation of the two factors leaves unchanged, such as ``left @ right`` or
    the projector ``left @ left.T``. That has true derivatives of any order, even if singular values
    repeat among the kept or among the dropped. They are NaN if σₖ = σₖ₊₁ to within rounding, since
    the answer is then not unique. The derivative of ``left`` itself moves its span, and leaves out
    any rotation inside it: for single vectors, use `svd`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> def corner(t):
    ...     left, right = jaxqr.low_rank(jnp.array([[2, t, 0], [t, 2, 0], [0, 0, 1]]), 2)
    ...     return (left @ right)[0, 1]
    >>> print(jax.grad(corner)(0.0).round(3))
    1.0
    """
    a = arguments.matrix("a", a)
    k, kernel = arguments.integer("k", k, 0, min(a.shape[-2:])), foreign.checked(kernel, "svd")
    return LowRankResult(*arguments.call(leading_part, {"a": a}, k=k, kernel=kernel))


@compiled("proper", "kernel")
def polar(a: ArrayLike, *, proper: bool = False, kernel: Routine | None = None) -> PolarResult:
    """A = U P for ``a`` of shape (..., m, n), the polar decomposition.

    U is the nearest matrix to A with orthonormal columns, or rows if A is wide. P = (AᴴA)^½ has
    shape (..., n, n). At full rank both have true derivatives of every order, repeated singular
    values included. At deficient rank U is not unique, and its derivative may be huge.

    Args:
        proper: For real square A, make U the nearest rotation, so that det U = 1. P then has one
            negative eigenvalue if det A < 0. The derivatives are true wherever that rotation is
            unique, which includes rank n − 1, as in aligning points that lie in a plane.
        kernel: A routine for the SVD, as in `svd`.

    >>> import jax.numpy as jnp, jaxqr
    >>> U, P = jaxqr.polar(jnp.array([[0.0, -3.0], [2.0, 0.0]]))
    >>> print(P.diagonal(), U[1, 0])
    [2. 3.] 1.0
    >>> print(jaxqr.polar(jnp.diag(jnp.array([3.0, -2.0])), proper=True).P.diagonal())
    [ 3. -2.]
    """
    arguments.option("proper", proper, (False, True))
    a = arguments.matrix("a", a)
    if proper and (a.shape[-2] != a.shape[-1] or a.dtype.kind == "c"):
        raise ValueError(
            f"`a` got shape {a.shape} and dtype {a.dtype}, but `proper=True` asks for a rotation. "
            f"Pass a real square matrix (..., n, n)."
        )
    kernel = foreign.checked(kernel, "svd")
    return PolarResult(*arguments.call(polar_factors, {"a": a}, proper=proper, kernel=kernel))


@compiled()
def balance(a: ArrayLike) -> BalanceResult:
    """B = D⁻¹ A D with D = diag(scales), such that each row of B is about as long as its column.

    ``a`` has shape (..., n, n). B has the same eigenvalues, and often a far smaller norm, so that
    `schur` finds them and their subspaces more accurately. If Z spans an invariant subspace of B,
    then ``scales[:, None] * Z`` spans that of A. `eig` and `eigvals` balance by themselves.

    The scales are powers of two, so nothing is rounded, and they have no derivative. Nothing is
    permuted.

    >>> import jax.numpy as jnp, jaxqr
    >>> B, scales = jaxqr.balance(jnp.array([[0.0, 256.0], [1 / 256, 0.0]]))
    >>> print(B[0, 1], B[1, 0], scales[0] / scales[1])
    1.0 1.0 256.0
    """
    return BalanceResult(*arguments.call(operations.balanced, {"a": arguments.square("a", a)}))


@compiled()
def hessenberg(a: ArrayLike) -> HessenbergResult:
    """A = Q H Qᴴ for ``a`` of shape (..., n, n), with H zero below its subdiagonal.

    The subdiagonal is real and ≥ 0, and the first column of Q is that of the identity.

    >>> import jax.numpy as jnp, jaxqr
    >>> H, Q = jaxqr.hessenberg(jnp.array([[1.0, 0, 0], [3, 1, 0], [4, 0, 1]]))
    >>> print(H[:, 0])
    [1. 5. 0.]
    """
    return HessenbergResult(*arguments.call(operations.hessenberg, {"a": arguments.square("a", a)}))


@overload
def schur(a: ArrayLike, output: Output = ..., *, sort: None = ...) -> SchurResult: ...
@overload
def schur(a: ArrayLike, output: Output = ..., *, sort: Sort) -> SortedSchurResult: ...
@compiled("output", "sort")
def schur(
    a: ArrayLike, output: Output = "real", *, sort: Sort | None = None
) -> SchurResult | SortedSchurResult:
    """A = Z T Zᴴ for ``a`` of shape (..., n, n), with Z unitary and T triangular or nearly so.

    T is upper triangular if A is complex or ``output="complex"``. Otherwise it is real, with a
    block [[a, b], [c, a]] for each pair of eigenvalues a ± i√(−bc), where |b| ≥ |c|. The largest
    entry of each column of Z is real and positive.

    With ``sort``, the chosen eigenvalues come first, and a third result is their ``count``. It is
    "lhp" (Re λ < 0), "rhp" (Re λ ≥ 0), "iuc" (|λ| ≤ 1), "ouc" (|λ| > 1), or a JAX function from
    one complex number to a boolean. In a real T a pair is chosen if either member is. The span of
    ``Z[:, :count]`` has true derivatives even if eigenvalues repeat inside either group. If two
    blocks cannot be swapped accurately, T and Z are NaN and the count is −1.

    The errors are small beside the largest entry of A. If its rows and columns are in very
    different units, as in the Hamiltonian matrix of a control problem, call `balance` first.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.schur(jnp.array([[1.0, 0.0], [2.0, 3.0]])).T.diagonal().sort())
    [1. 3.]
    >>> T, Z, count = jaxqr.schur(jnp.array([[1.0, 2.0], [0.0, -3.0]]), sort="lhp")
    >>> print(T.diagonal(), count)
    [-3.  1.] 1
    """
    arguments.option("output", output, ("real", "complex"))
    a = arguments.square("a", a)
    if sort is None:
        return SchurResult(*arguments.call(operations.schur, {"a": a}, output=output))
    if not callable(sort):
        arguments.option("sort", sort, tuple(_REGIONS))
        sort = _REGIONS[sort]
    example, dtype = "lambda z: z.real < 0", np.result_type(arguments.working_dtype([a]), "c8")
    jaxpr, constants = arguments.scalar_function("sort", sort, dtype, example)
    if (returned := jaxpr.outvars[0].aval.dtype) != np.bool_:
        raise TypeError(f"`sort` returned dtype {returned}. Pass a test, such as {example}.")
    options = {"shared": {"constants": constants}, "output": output, "sort": jaxpr}
    return SortedSchurResult(*arguments.call(operations.sorted_schur, {"a": a}, **options))


def _eigen(problem: Operation, a: ArrayLike, *wanted: int) -> Sequence[Array]:
    return arguments.call(problem, {"a": arguments.square("a", a)}, wanted=wanted)


@compiled()
def eig(a: ArrayLike) -> EigResult:
    """A V = V diag(λ) for ``a`` of shape (..., n, n). Both results are complex, in no set order.

    Each column of V has unit length and its largest entry real and positive. For real A, conjugate
    pairs are adjacent, the one above the real axis first.

    At repeated eigenvalues, a matrix rebuilt as V f(λ) V⁻¹ has a finite but wrong derivative, and
    so has a Hessian of λ. Use `matrix_function` if A is Hermitian, and otherwise a formula in A
    itself, such as a polynomial or JAX's `expm`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> print(jaxqr.eig(jnp.array([[0.0, -1.0], [1.0, 0.0]])).eigenvalues.imag)
    [ 1. -1.]
    >>> flow = lambda t: jaxqr.matrix_function(jnp.exp, jnp.array([[0, t], [t, 0]]))
    >>> print(jax.jacfwd(flow)(0.0)[0, 1])
    1.0
    """
    return EigResult(*_eigen(general.eig, a, 0, 1))


@compiled()
def eigvals(a: ArrayLike) -> Array:
    """The eigenvalues alone, without the work for the vectors. Complex, in no set order.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.eigvals(jnp.array([[2.0, 1.0], [0.0, 3.0]])).real)
    [2. 3.]
    """
    return _eigen(general.eigvals, a, 0)[0]


def _pencil(a: ArrayLike, b: ArrayLike | None) -> dict[str, Array]:
    """A, and B if there is one."""
    a = arguments.square("a", a)
    if b is None:
        return {"a": a}
    b, n = arguments.square("b", b), a.shape[-1]
    if b.shape[-1] != n:
        raise ValueError(
            f"`b` got shape {b.shape}, but `a` has shape {a.shape}. Pass a matrix (..., {n}, {n})."
        )
    return {"a": a, "b": b}


@compiled("method", "kernel")
def eigh(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    method: Literal["auto", "qr"] = "auto",
    kernel: Routine | None = None,
) -> EigResult:
    """(A + Aᴴ)/2 = V diag(λ) Vᴴ for ``a`` of shape (..., n, n), with λ real and ascending.

    V is unitary, and the largest entry of each column is real and positive.

    With ``b``, it solves A V = B V diag(λ) with Vᴴ B V = I, for the Hermitian parts of both. The
    results are NaN unless B is positive definite by more than rounding. They lose the digits of the
    condition number that B has once its diagonal is scaled to 1.

    Beyond order 64 the default divides and conquers, which finds the entries of V to within eps of
    1. ``method="qr"`` keeps to the tridiagonal QR algorithm at any order. That is slower, but often
    finds tiny entries to their own last digits, as the weights of Gauss quadrature need.

    ``kernel`` is a routine to use in place of ours, such as `jnp.linalg.eigh`. It is given one
    Hermitian matrix. The order, the phases and the derivatives stay ours.

    At repeated eigenvalues, a matrix rebuilt as V f(λ) Vᴴ has a finite but wrong derivative, and
    so has a Hessian of λ. Use `matrix_function`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> values, vectors = jaxqr.eigh(jnp.array([[2.0, 1.0], [1.0, 2.0]]))
    >>> print(jnp.array_str(values, precision=3))
    [1. 3.]
    >>> stiffness, mass = jnp.array([[2.0, -1.0], [-1.0, 2.0]]), 4 * jnp.eye(2)
    >>> print(jnp.array_str(jaxqr.eigh(stiffness, mass).eigenvalues, precision=3))
    [0.25 0.75]
    >>> log = lambda t: jaxqr.matrix_function(jnp.log, jnp.array([[2, t], [t, 2]]))
    >>> print(jax.jacfwd(log)(0.0)[0, 1])
    0.5
    """
    arguments.option("method", method, ("auto", "qr"))
    matrices, kernel = _pencil(a, b), foreign.checked(kernel, "eigh", method)
    problem: Any = symmetric.eigh if b is None else generalized.eigh
    return EigResult(*arguments.call(problem, matrices, method=method, kernel=kernel))


@compiled("method")
def eigvalsh(
    a: ArrayLike, b: ArrayLike | None = None, *, method: Literal["auto", "qr"] = "auto"
) -> Array:
    """The eigenvalues of `eigh` for the same arguments, without the work for the vectors.

    At repeated eigenvalues, the Hessian of a sum Σ f(λ) is finite but wrong. Take the trace of
    `matrix_function` instead.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> print(jnp.array_str(jaxqr.eigvalsh(jnp.array([[2.0, 1.0], [1.0, 2.0]])), precision=3))
    [1. 3.]
    >>> total = lambda t: jaxqr.matrix_function(jnp.exp, jnp.array([[0, t], [t, 0]])).trace()
    >>> print(jax.hessian(total)(0.0))
    2.0
    """
    arguments.option("method", method, ("auto", "qr"))
    problem = symmetric.eigvalsh if b is None else generalized.eigvalsh
    return arguments.call(problem, _pencil(a, b), wanted=(0,), method=method)[0]


def matrix_function(
    f: Callable[[Array], ArrayLike], a: ArrayLike, *, kernel: Routine | None = None
) -> Array:
    """V diag(f(λ)) Vᴴ, where (A + Aᴴ)/2 = V diag(λ) Vᴴ and ``a`` has shape (..., n, n).

    Unlike the same product built from `eigh`, it has true derivatives of every order at repeated
    eigenvalues. That of order k takes memory for nᵏ⁺¹ numbers.

    An eigenvalue within 4√n·eps·‖A‖₂ of zero has no reliable sign, and counts as zero if f is NaN
    there. So a singular covariance has a finite square root, which has no derivative.

    Args:
        f: A JAX function from one real number to a real or complex one, which JAX can differentiate
            in forward mode. Values that it closes over get derivatives too. Outside `jax.jit` each
            new function object is compiled anew, as in `jax.lax.scan`.
        a: Only its Hermitian part is read.
        kernel: A routine for the eigenvalues and vectors, as in `eigh`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> root = lambda t: jaxqr.matrix_function(jnp.sqrt, jnp.array([[4, t], [t, 4]]))
    >>> print(jnp.array_str(jax.jacfwd(root)(0.0)[0], precision=3))
    [0.   0.25]
    """
    a = arguments.square("a", a)
    jaxpr, constants = arguments.scalar_function(
        "f", f, np.finfo(arguments.working_dtype([a])).dtype, "jnp.exp"
    )
    kernel, shared = foreign.checked(kernel, "eigh"), {"constants": constants}
    return arguments.call(hermitian.matrix_function, {"a": a}, None, shared, f=jaxpr, kernel=kernel)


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
    if max_iterations is not None and not isinstance(max_iterations, Array | np.ndarray):
        arguments.integer("max_iterations", max_iterations, 0)
    reals = {
        "tol": arguments.real("tol", tol),
        "max_iterations": arguments.real("max_iterations", max_iterations),
    }
    results = arguments.call(operations.qr_iteration, {"a": a}, reals, shift=shift, deflate=deflate)
    return QRIterationResult(*results)
