"""All of `jax.numpy.linalg`: write ``from jaxqr import linalg`` in place of its import.

Twelve functions are ours, with JAX's arguments, defaults, cutoffs and results: `qr`, `lstsq`,
`pinv`, `solve`, `inv`, `svd`, `svdvals`, `matrix_rank`, `eig`, `eigvals`, `eigh` and `eigvalsh`.
Signs and order may differ where the mathematics leaves them free, and a failure gives NaN.

Every other name, such as `norm`, `det` or `cholesky`, is JAX's own function.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import (
    cholesky,
    cond,
    cross,
    det,
    diagonal,
    matmul,
    matrix_norm,
    matrix_power,
    matrix_transpose,
    multi_dot,
    norm,
    outer,
    slogdet,
    tensordot,
    tensorinv,
    tensorsolve,
    trace,
    vecdot,
    vector_norm,
)
from jax.typing import ArrayLike

from jaxqr._lanes.indexing import adjoint, hermitian_part, tril, triu, zeros
from jaxqr._lanes.permutations import permute
from jaxqr._lanes.scaling import eps
from jaxqr._lstsq import api as least_squares
from jaxqr._lstsq.problems import inverses, square
from jaxqr._lstsq.solve import lstsq as fit
from jaxqr._qr import api as factorizations
from jaxqr._qr import implicit
from jaxqr._qr.api import QRResult
from jaxqr._spectral import api as spectral
from jaxqr._spectral.api import SVDResult, eig, eigvals
from jaxqr._spectral.singular import operations as singular
from jaxqr._spectral.symmetric import eigh as symmetric
from jaxqr._transform import arguments
from jaxqr._transform.dispatch import compiled

__all__ = [
    "cholesky",
    "cond",
    "cross",
    "det",
    "diagonal",
    "eig",
    "eigh",
    "eigvals",
    "eigvalsh",
    "inv",
    "lstsq",
    "matmul",
    "matrix_norm",
    "matrix_power",
    "matrix_rank",
    "matrix_transpose",
    "multi_dot",
    "norm",
    "outer",
    "pinv",
    "qr",
    "slogdet",
    "solve",
    "svd",
    "svdvals",
    "tensordot",
    "tensorinv",
    "tensorsolve",
    "trace",
    "vecdot",
    "vector_norm",
]


class EighResult(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


def _check_flags(**flags: bool) -> None:
    for name, value in flags.items():
        arguments.option(name, value, (False, True))


def _either(**names: ArrayLike | None) -> dict[str, arguments.Real]:
    """A tolerance that has two names."""
    given = [name for name, value in names.items() if value is not None] or ["rtol"]
    if len(given) > 1:
        raise ValueError(f"`{given[0]}` and `{given[1]}` mean the same. Pass only one of them.")
    return {given[0]: arguments.real(given[0], names[given[0]])}


def _matrix(name: str, a: ArrayLike, hermitian: bool) -> dict[str, Array]:
    _check_flags(hermitian=hermitian)
    return {name: (arguments.square if hermitian else arguments.matrix)(name, a)}


@overload
def qr(a: ArrayLike, mode: Literal["reduced", "complete", "raw", "full"] = ...) -> QRResult: ...
@overload
def qr(a: ArrayLike, mode: Literal["r"]) -> Array: ...
@compiled("mode")
def qr(a: ArrayLike, mode: str = "reduced") -> QRResult | Array:
    """`jaxqr.qr`. Mode "full" is "reduced", and "raw" gives LAPACK's reflectors, transposed.

    >>> from jaxqr import linalg
    >>> print(linalg.qr([[3.0], [4.0]], "r"))
    [[5.]]
    """
    arguments.option("mode", mode, ("reduced", "complete", "r", "raw", "full"))
    if mode == "raw":
        return arguments.call(_raw_qr, {"a": arguments.matrix("a", a)})
    if mode == "r":
        return factorizations.qr(a, "r")
    return factorizations.qr(a, "complete" if mode == "complete" else "reduced")


def _raw_qr(a: Array) -> QRResult:
    r, v, t, signs = implicit.factor(a, wanted=(0, 1, 2, 3))
    (m, n), k = a.shape, len(r)
    # Not `pad`: JAX fails to differentiate that if x64 is on only inside `jax.jit`.
    below = jnp.concatenate([tril(v, -1), zeros(m, n - k, a)], axis=1)
    above = jnp.concatenate([signs[:, None] * r, zeros(m - k, n, a)])
    return QRResult((above + below).T, t.diagonal())


def lstsq(
    a: ArrayLike, b: ArrayLike, rcond: ArrayLike | None = None, *, numpy_resid: bool = False
) -> tuple[Array, Array, Array, Array]:
    """x, the sums of squared residuals, the rank, and the singular values of A.

    Those below ``rcond`` times the largest are cut; by default it is eps·max(m, n). Under `jax.jit`
    they are computed only if they are used. With ``numpy_resid``, which cannot be traced, the
    residuals are empty unless A is tall and of full rank.

    >>> from jaxqr import linalg
    >>> x, residuals, rank, s = linalg.lstsq([[2.0, 0.0], [0.0, 1e-9]], [1.0, 1.0])
    >>> print(x, rank)
    [0.5 0. ] 1
    """
    _check_flags(numpy_resid=numpy_resid)
    x, residuals, rank, s = _always_with_residuals(a, b, rcond)
    if numpy_resid:
        m, n = arguments.matrix("a", a).shape[-2:]
        residuals = jnp.zeros(0) if m <= n or (rank < n).any() else residuals
    return x, residuals, rank, s


@compiled()
def _always_with_residuals(a: ArrayLike, b: ArrayLike, rcond: ArrayLike | None) -> Sequence[Array]:
    matrices, vector = least_squares.check_system(a, b)
    cutoff = arguments.real("rcond", rcond).value
    if cutoff is not None and cutoff.shape == (1,):  # to JAX that is one number, and no batch
        cutoff = cutoff[0]
    reals = {"rcond": arguments.Real(cutoff, 0)}
    x, residuals, rank, s = arguments.call(_lstsq, matrices, reals)
    return x[..., 0] if vector else x, residuals, rank, s


def _lstsq(a: Array, b: Array, rcond: Array | None) -> Sequence[Array]:
    if rcond is None:
        rcond = jnp.asarray(eps(a) * max(a.shape), a.real.dtype)
    x, residuals, rank = fit(a, b, rcond=rcond * (1 - eps(a)))  # a value right at the cutoff stays
    return x, residuals, rank.astype(int), singular.svdvals(a) if a.size else a.diagonal()


@compiled("hermitian")
def pinv(
    a: ArrayLike,
    rtol: ArrayLike | None = None,
    hermitian: bool = False,
    *,
    rcond: ArrayLike | None = None,
) -> Array:
    """A⁺, with the singular values cut up to ``rtol`` times the largest: 10·eps·max(m, n) if None.

    ``rcond`` is another name for it. With ``hermitian``, only the Hermitian part of A is read.

    >>> from jaxqr import linalg
    >>> print(linalg.pinv([[2.0, 0.0], [0.0, 1e-9]]).diagonal())
    [0.5 0. ]
    """
    reals = _either(rtol=rtol, rcond=rcond)
    return arguments.call(_pinv, _matrix("a", a, hermitian), reals, hermitian=hermitian)


def _pinv(a: Array, rtol: Array | None, hermitian: bool) -> Array:
    if rtol is None:
        rtol = jnp.asarray(10 * eps(a) * max(a.shape), a.real.dtype)
    return inverses.pinv(hermitian_part(a) if hermitian else a, jnp.maximum(rtol, 0))


@compiled()
def solve(a: ArrayLike, b: ArrayLike) -> Array:
    """A⁻¹ b for square A, and a vector (n,) or columns (..., n, k).

    The units of rows and columns do not matter. If A is singular to working precision, x is one
    that leaves less than a tenth of b, and NaN if there is none.

    >>> from jaxqr import linalg
    >>> print(linalg.solve([[1e-20, 1e-20], [1.0, -1.0]], [3e-20, 1.0]).round(5))
    [2. 1.]
    """
    matrices, vector = least_squares.check_system(arguments.square("a", a), b)
    x = arguments.call(square.solve, matrices)
    return x[..., 0] if vector else x


@compiled()
def inv(a: ArrayLike) -> Array:
    """A⁻¹, by the method of `solve`. It is NaN if A is singular to working precision.

    >>> from jaxqr import linalg
    >>> print(linalg.inv([[2.0, 0.0], [0.0, 4.0]]).diagonal())
    [0.5  0.25]
    """
    return arguments.call(square.inverse, {"a": arguments.square("a", a)})


@overload
def svd(
    a: ArrayLike,
    full_matrices: bool = ...,
    compute_uv: Literal[True] = ...,
    hermitian: bool = ...,
    subset_by_index: tuple[int, int] | None = ...,
) -> SVDResult: ...
@overload
def svd(
    a: ArrayLike,
    full_matrices: bool = ...,
    compute_uv: bool = ...,
    hermitian: bool = ...,
    subset_by_index: tuple[int, int] | None = ...,
) -> SVDResult | Array: ...
@compiled("full_matrices", "compute_uv", "hermitian", "subset_by_index")
def svd(
    a: ArrayLike,
    full_matrices: bool = True,
    compute_uv: bool = True,
    hermitian: bool = False,
    subset_by_index: tuple[int, int] | None = None,
) -> SVDResult | Array:
    """`jaxqr.svd`, with square U and Vh by default; or without ``compute_uv``, S alone.

    With ``hermitian`` it comes from `eigh`. ``subset_by_index=(i, j)`` keeps ``S[i:j]`` and its
    vectors, and saves no work.

    >>> from jaxqr import linalg
    >>> print(abs(linalg.svd([[1.0, 0.0]]).Vh[-1]))
    [0. 1.]
    """
    _check_flags(full_matrices=full_matrices, compute_uv=compute_uv)
    matrices = _matrix("a", a, hermitian)
    part = _subset(subset_by_index, min(matrices["a"].shape[-2:]), full_matrices)
    if not compute_uv:
        return arguments.call(_svdvals, matrices, hermitian=hermitian)[..., part]
    if hermitian:
        u, s, vh = arguments.call(_hermitian_svd, matrices)
    else:
        u, s, vh = spectral.svd(a, full_matrices=full_matrices)
    return SVDResult(u[..., part], s[..., part], vh[..., part, :])


def _subset(bounds: tuple[int, int] | None, count: int, full_matrices: bool) -> slice:
    if bounds is None or tuple(bounds) == (0, count):
        return slice(None)
    if full_matrices or len(bounds) != 2:
        raise ValueError(f"`subset_by_index` got {bounds}. Pass (i, j), and full_matrices=False.")
    first = arguments.integer("subset_by_index[0]", bounds[0], 0, count - 1)
    return slice(first, arguments.integer("subset_by_index[1]", bounds[1], first + 1, count))


def _by_size(values: Array) -> Array:
    """JAX cannot differentiate a sort on an explicit mesh, so this one has no derivative."""
    return jnp.argsort(abs(lax.stop_gradient(values)))[::-1]


def _hermitian_svd(a: Array) -> Sequence[Array]:
    values, v = symmetric.eigh(a)
    order = _by_size(values)
    values, v = permute(values, order), permute(v, order, 1)
    return v, abs(values), adjoint(jnp.where(values < 0, -v, v))


def _svdvals(a: Array, hermitian: bool) -> Array:
    if hermitian:
        (values,) = symmetric.eigvalsh(a, wanted=(0,))
        return abs(permute(values, _by_size(values)))
    return singular.svdvals(a)


@compiled()
def svdvals(x: ArrayLike, /) -> Array:
    """`jaxqr.svdvals`.

    >>> from jaxqr import linalg
    >>> print(linalg.svdvals([[3.0, 4.0]]))
    [5.]
    """
    return spectral.svdvals(arguments.matrix("x", x))


@compiled("hermitian")
def matrix_rank(
    M: ArrayLike,
    rtol: ArrayLike | None = None,
    *,
    hermitian: bool = False,
    tol: ArrayLike | None = None,
) -> Array:
    """The number of singular values above a tolerance, or −1 if M is not finite.

    By default that is eps·max(m, n) times the largest. As in JAX, one that is given is absolute,
    whether as ``tol`` or as ``rtol``.

    >>> from jaxqr import linalg
    >>> print(linalg.matrix_rank([[1, 2], [2, 4]]))
    1
    """
    reals, M = _either(rtol=rtol, tol=tol), arguments.array("M", M)
    if M.ndim < 2:
        return jnp.where(jnp.isfinite(M).all(), jnp.any(M != 0).astype(jnp.int32), -1)
    return arguments.call(_matrix_rank, _matrix("M", M, hermitian), reals, hermitian=hermitian)


def _matrix_rank(a: Array, tol: Array | None, hermitian: bool) -> Array:
    s = _svdvals(a, hermitian)
    rank = (s > (eps(a) * max(a.shape) * s[:1] if tol is None else tol)).sum()
    return jnp.where(jnp.isnan(s[:1]).any(), -1, rank)


def _to_symmetrize(a: ArrayLike, UPLO: str | None, symmetrize_input: bool) -> Array:
    """A matrix whose Hermitian part is the one that is meant."""
    arguments.option("UPLO", UPLO, (None, "L", "U"))
    _check_flags(symmetrize_input=symmetrize_input)
    a = arguments.square("a", a)
    return a if symmetrize_input else arguments.call(_mirrored, {"a": a}, upper=UPLO == "U")


def _mirrored(a: Array, upper: bool) -> Array:
    return triu(a) + adjoint(triu(a, 1)) if upper else tril(a) + adjoint(tril(a, -1))


@compiled("UPLO", "symmetrize_input")
def eigh(a: ArrayLike, UPLO: str | None = None, symmetrize_input: bool = True) -> EighResult:
    """`jaxqr.eigh`. Without ``symmetrize_input`` it reads only the lower triangle, or the upper.

    >>> from jaxqr import linalg
    >>> print(linalg.eigh([[2.0, 9.0], [0.0, 1.0]], symmetrize_input=False).eigenvalues)
    [1. 2.]
    """
    return EighResult(*spectral.eigh(_to_symmetrize(a, UPLO, symmetrize_input)))


@compiled("UPLO", "symmetrize_input")
def eigvalsh(a: ArrayLike, UPLO: str | None = "L", *, symmetrize_input: bool = True) -> Array:
    """The eigenvalues of `eigh`.

    >>> from jaxqr import linalg
    >>> print(linalg.eigvalsh([[2.0, 0.0], [0.0, 1.0]]))
    [1. 2.]
    """
    return spectral.eigvalsh(_to_symmetrize(a, UPLO, symmetrize_input))


if not TYPE_CHECKING:  # a type checker would then accept any name

    def __getattr__(name: str) -> object:
        """A public name that a later version of JAX has added."""
        if not name.startswith("_") and hasattr(jnp.linalg, name):
            return getattr(jnp.linalg, name)
        raise AttributeError(f"module 'jaxqr.linalg' has no attribute {name!r}")
