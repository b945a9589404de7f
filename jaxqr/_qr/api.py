"""The public QR factorizations, and the triangular solve that goes with them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args, overload

from jax import Array
from jax.typing import ArrayLike

from jaxqr._qr import factorizations, implicit, triangular_system
from jaxqr._transform import arguments, foreign
from jaxqr._transform.dispatch import compiled
from jaxqr._transform.foreign import Routine

Mode = Literal["reduced", "complete"]
Method = Literal["auto", "householder", "givens", "cgs", "mgs", "cgs2", "tsqr"]

_MODES = ("reduced", "complete")


class QRResult(NamedTuple):
    Q: Array
    R: Array


class LQResult(NamedTuple):
    L: Array
    Q: Array


class PivotedQRResult(NamedTuple):
    Q: Array
    R: Array
    P: Array
    rank: Array


class QRFactor(NamedTuple):
    """A factorization with Q kept as reflectors. Only ``R`` is meant to be read."""

    R: Array
    vectors: Array
    triangle: Array
    signs: Array
    independence: Array


def as_result(factors: Sequence[Array]) -> QRResult | Array:
    return factors[0] if len(factors) == 1 else QRResult(*factors)


@overload
def qr(
    a: ArrayLike, mode: Mode = ..., *, method: Method = ..., kernel: Routine | None = ...
) -> QRResult: ...
@overload
def qr(
    a: ArrayLike, mode: Literal["r"], *, method: Method = ..., kernel: Routine | None = ...
) -> Array: ...
@compiled("mode", "method", "kernel")
def qr(
    a: ArrayLike, mode: str = "reduced", *, method: Method = "auto", kernel: Routine | None = None
) -> QRResult | Array:
    """Factor A = Q R: Q has orthonormal columns, R is upper triangular with a diagonal ≥ 0.

    Args:
        a: Shape (..., m, n). Below, k = min(m, n).
        mode: "reduced" gives Q (..., m, k) and R (..., k, n); "complete" gives Q (..., m, m) and
            R (..., m, n); "r" gives the reduced R alone.
        method: "auto" is the fastest that is as accurate as "householder". So are "tsqr", which
            suits tall matrices, and the slower "givens" and "cgs2" (Gram-Schmidt twice). "mgs" and
            "cgs", modified and classical Gram-Schmidt, lose orthogonality like eps·κ and eps·κ².
        kernel: A routine to use in place of ours, such as `jnp.linalg.qr`, which gives the reduced
            Q and R of one matrix. The signs and the derivatives stay ours.

    At deficient rank, a matrix rebuilt as Q R has a finite but wrong derivative: it misses whatever
    leaves the span of Q. Use A itself, or RᴴR, whose first derivative is exact; for Q Qᴴ b, use
    `project`.

    >>> import jax, jax.numpy as jnp, jaxqr
    >>> Q, R = jaxqr.qr(jnp.array([[2.0, 1.0], [2.0, 1.0], [1.0, 5.0]]))
    >>> print(jnp.array_str(R, precision=3))
    [[3.    3.   ]
     [0.    4.243]]
    >>> def gram(t):
    ...     R = jaxqr.qr(jnp.array([[2, t], [0, t], [0, t]]), "r")
    ...     return R.T @ R
    >>> print(jax.jacfwd(gram)(0.0)[0, 1])
    2.0
    """
    arguments.option("mode", mode, (*_MODES, "r"))
    arguments.option("method", method, get_args(Method))
    matrices, kernel = {"a": arguments.matrix("a", a)}, foreign.checked(kernel, "qr", method)
    factors = arguments.call(factorizations.qr, matrices, mode=mode, method=method, kernel=kernel)
    return as_result(factors)


@overload
def lq(a: ArrayLike, mode: Mode = ..., *, kernel: Routine | None = ...) -> LQResult: ...
@overload
def lq(a: ArrayLike, mode: Literal["l"], *, kernel: Routine | None = ...) -> Array: ...
@compiled("mode", "kernel")
def lq(a: ArrayLike, mode: str = "reduced", *, kernel: Routine | None = None) -> LQResult | Array:
    """Factor A = L Q: L is lower triangular with a diagonal ≥ 0, Q has orthonormal rows.

    For ``a`` of shape (..., m, n), Q has min(m, n) rows, or n in mode "complete". Mode "l" gives
    the reduced L alone, and the first derivative of L Lᴴ is exact at any rank. ``kernel`` is a QR
    routine as in `qr`, and is given Aᴴ.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.lq(jnp.array([[3.0, 4.0]]), "l"))
    [[5.]]
    """
    arguments.option("mode", mode, (*_MODES, "l"))
    kernel = foreign.checked(kernel, "qr")
    return arguments.call(_lq, {"a": arguments.matrix("a", a)}, mode=mode, kernel=kernel)


def _lq(a: Array, mode: str, kernel: Routine | None) -> LQResult | Array:
    *q, r = factorizations.qr(a.conj().T, "r" if mode == "l" else mode, "auto", kernel)
    return LQResult(r.conj().T, q[0].conj().T) if q else r.conj().T


@compiled("trans", "lower", "unit_diagonal")
def solve_triangular(
    a: ArrayLike,
    b: ArrayLike,
    trans: Literal[0, 1, 2, "N", "T", "C"] = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
) -> Array:
    """Solve A x = b by substitution, for a triangular A. It is NaN if A is singular.

    Args:
        a: Shape (..., n, n). Only its upper triangle is read, or with ``lower`` its lower one.
        b: A vector (n,) or columns (..., n, k).
        trans: 1 or "T" solves Aᵀ x = b instead, and 2 or "C" solves Aᴴ x = b.
        unit_diagonal: Take the diagonal of A to be all ones, without reading it.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.solve_triangular(jnp.array([[2.0, 1.0], [0.0, 4.0]]), jnp.array([4.0, 8.0])))
    [1. 2.]
    """
    arguments.option("trans", trans, (0, 1, 2, "N", "T", "C"))
    arguments.option("lower", lower, (False, True))
    arguments.option("unit_diagonal", unit_diagonal, (False, True))
    a = arguments.square("a", a)
    b, vector = arguments.columns("b", b, a.shape[-1], f"`a` has shape {a.shape}")
    x = arguments.call(
        triangular_system.solve,
        {"a": a, "b": b},
        trans=trans if isinstance(trans, str) else "NTC"[trans],
        lower=bool(lower),
        unit=bool(unit_diagonal),
    )
    return x[..., 0] if vector else x


@overload
def qr_banded(a: ArrayLike, subdiagonals: int, mode: Mode = ...) -> QRResult: ...
@overload
def qr_banded(a: ArrayLike, subdiagonals: int, mode: Literal["r"]) -> Array: ...
@compiled("subdiagonals", "mode")
def qr_banded(a: ArrayLike, subdiagonals: int, mode: str = "reduced") -> QRResult | Array:
    """`qr` of a matrix that is zero below its first ``subdiagonals`` subdiagonals.

    Entries below the band are not read. Rotations inside the band cost O(subdiagonals·n²), so
    O(n²) for a Hessenberg matrix. Completing the Q of a tall matrix costs what it does in `qr`.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.qr_banded(jnp.array([[3.0], [4.0], [jnp.nan]]), 1).R)
    [[5.]]
    """
    arguments.option("mode", mode, (*_MODES, "r"))
    subdiagonals = arguments.integer("subdiagonals", subdiagonals, 0)
    a = arguments.matrix("a", a)
    return as_result(
        arguments.call(factorizations.qr_banded, {"a": a}, subdiagonals=subdiagonals, mode=mode)
    )


@compiled("mode")
def qr_pivoted(
    a: ArrayLike, mode: Mode = "reduced", *, rcond: ArrayLike | None = None
) -> PivotedQRResult:
    """Factor A[:, P] = Q R, with the columns ordered so that the diagonal of R does not increase.

    Args:
        a: Shape (..., m, n).
        mode: "reduced" or "complete", as in `qr`.
        rcond: If given, ``rank`` counts the diagonal entries above ``rcond * R[0, 0]``. By default
            it is decided as in `lstsq`, with the columns scaled to equal length.

    >>> import jax.numpy as jnp, jaxqr
    >>> Q, R, P, rank = jaxqr.qr_pivoted(jnp.eye(3, k=1))
    >>> print(P, rank)
    [1 2 0] 2
    """
    arguments.option("mode", mode, _MODES)
    matrices, scalars = {"a": arguments.matrix("a", a)}, {"rcond": arguments.real("rcond", rcond)}
    return PivotedQRResult(*arguments.call(factorizations.qr_pivoted, matrices, scalars, mode=mode))


@compiled()
def qr_factor(a: ArrayLike) -> QRFactor:
    """Factor A, of shape (..., m, n), keeping Q implicit in O(mn) memory.

    The result is a pytree whose field ``R`` is the reduced R. Pass it to `apply_q` and `qr_solve`;
    derivatives flow through it to A.

    >>> import jax.numpy as jnp, jaxqr
    >>> factor = jaxqr.qr_factor(jnp.array([[3.0], [4.0]]))
    >>> print(factor.R)
    [[5.]]
    """
    return QRFactor(*arguments.call(implicit.factor, {"a": arguments.matrix("a", a)}))


def factor_operands(factor: QRFactor, name: str, x: ArrayLike) -> tuple[dict[str, Array], bool]:
    """Check a factor and the vector or matrix that goes with it; see `arguments.columns`."""
    if not isinstance(factor, QRFactor):
        got = type(factor).__name__
        raise TypeError(f"`factor` got a {got}. Pass the result of jaxqr.qr_factor(a).")
    m = factor.vectors.shape[-2]
    x, vector = arguments.columns(name, x, m, f"the factored matrix has {m} rows")
    return {"factor": factor.vectors, "factor.triangle": factor.triangle, name: x}, vector


@compiled("adjoint")
def apply_q(factor: QRFactor, x: ArrayLike, *, adjoint: bool = False) -> Array:
    """Q x, or Qᴴ x, for the m by m Q of ``qr(a, "complete")``, in O(mn) per column.

    ``x`` is a vector (m,) or columns (..., m, k).

    >>> import jax.numpy as jnp, jaxqr
    >>> factor = jaxqr.qr_factor(jnp.array([[3.0], [4.0]]))
    >>> print(jnp.array_str(jaxqr.apply_q(factor, jnp.array([5.0, 0.0])), precision=3))
    [3. 4.]
    """
    arguments.option("adjoint", adjoint, (False, True))
    matrices, vector = factor_operands(factor, "x", x)
    signs = {"factor.signs": arguments.Real(factor.signs, 1)}
    y = arguments.call(implicit.multiply, matrices, signs, conjugate=adjoint)
    return y[..., 0] if vector else y
