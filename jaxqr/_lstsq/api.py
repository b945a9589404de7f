"""The public least-squares functions."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxqr._lstsq import plan, solve
from jaxqr._lstsq.problems import inverses, nonnegative, substitution
from jaxqr._lstsq.problems.constrained import constrained
from jaxqr._qr.api import QRFactor, factor_operands
from jaxqr._transform import arguments
from jaxqr._transform.dispatch import compiled


class LstsqResult(NamedTuple):
    x: Array
    residuals: Array
    rank: Array


def check_system(a: ArrayLike, b: ArrayLike) -> tuple[dict[str, Array], bool]:
    """The two matrices, and whether ``b`` was a vector."""
    a = arguments.matrix("a", a)
    b, vector = arguments.columns("b", b, a.shape[-2], f"`a` has shape {a.shape}")
    return {"a": a, "b": b}, vector


def check_parameters(
    rows: int, rcond: ArrayLike | None, weights: ArrayLike | None, ridge: ArrayLike | None
) -> dict[str, arguments.Real]:
    w = arguments.real("weights", weights, rank=1)
    if w.value is not None and w.value.shape[-1:] != (rows,):
        raise ValueError(
            f"`weights` got shape {w.value.shape}, but `a` has {rows} rows. "
            f"Pass one weight per row: ({rows},) or (..., {rows})."
        )
    return {
        "rcond": arguments.real("rcond", rcond),
        "weights": w,
        "ridge": arguments.real("ridge", ridge),
    }


def _check_constraints(constraints: Any, a: Array, b: Array) -> tuple[dict[str, Array], bool]:
    """C and d as matrices, and whether d was a vector."""
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        got = type(constraints).__name__
        raise TypeError(f"`constraints` got a {got}. Pass a pair (c, d), which means c @ x = d.")
    c, n = arguments.array("constraints[0]", constraints[0]), a.shape[-1]
    if c.ndim < 2 or c.shape[-1] != n:
        raise ValueError(
            f"`constraints[0]` got shape {c.shape}, but `a` has {n} columns. Pass a matrix "
            f"(..., p, {n}) with a row for each constraint; a single one is c[None]."
        )
    reason = f"`constraints[0]` has shape {c.shape}"
    d, vector = arguments.columns("constraints[1]", constraints[1], c.shape[-2], reason)
    if len({b.shape[-1], d.shape[-1]} - {1}) > 1:
        raise ValueError(
            f"`constraints[1]` has {d.shape[-1]} columns and `b` has {b.shape[-1]}. "
            f"Pass as many of each, or one for all."
        )
    return {"constraints[0]": c, "constraints[1]": d}, vector


def as_solution(results: Sequence[Array], vector: bool) -> LstsqResult:
    x, residuals, rank = results
    return LstsqResult(x[..., 0], residuals[..., 0], rank) if vector else LstsqResult(*results)


@compiled("method", "refine")
def lstsq(
    a: ArrayLike,
    b: ArrayLike,
    rcond: ArrayLike | None = None,
    *,
    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto",
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    refine: bool = False,
    constraints: tuple[ArrayLike, ArrayLike] | None = None,
) -> LstsqResult:
    """The shortest x that minimises Σ wᵢ |aᵢ x − bᵢ|² + ridge·‖x‖².

    Args:
        a: Shape (..., m, n), of any rank.
        b: A vector (m,) or columns (..., m, k).
        rcond: Singular values of √W A up to this times the largest are cut, as in NumPy; for
            "pivoted", its pivots are. By default the rank is decided with the columns scaled to
            equal length, so units do not affect it, and positive weights never lower it.
        method: "auto" takes a fast full-rank route and, if its check fails, pivots the columns; or
            with an ``rcond``, takes the slower "svd". "fast" is that first route alone: it compiles
            sooner, and gives NaN where the check fails. "pivoted", a complete orthogonal
            decomposition, and "svd" take any rank. "qr" and "normal" (Cholesky, which loses twice
            the digits) give NaN for a matrix that is singular to their accuracy.
        weights: One per row, (..., m); a negative one gives NaN. A row of weight zero is absent,
            and may hold NaN or Inf. A boolean mask compiles sooner than numbers.
        ridge: One number ≥ 0 per problem. Its axes, if any, are batch axes.
        refine: Improve x with residuals in twice the precision, to the last digit where κ allows.
        constraints: A pair (c, d) of shapes (..., p, n) and (p,) or (..., p, k), for which C x = d
            must hold. Repeated ones are accepted, and contradictory ones give NaN. The rank is
            then that of A and C stacked. It takes no ``rcond`` or ``refine``.

    Returns:
        ``x`` of shape (..., n) or (..., n, k); ``residuals``, the sum above without the ridge term,
        of shape (...) or (..., k); and ``rank``, which counts the ridge in. It is −1 on failure,
        unless that comes from ``b`` or ``d``.

    >>> import jax.numpy as jnp, jaxqr
    >>> a = jnp.array([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]])
    >>> x, residuals, rank = jaxqr.lstsq(a, jnp.array([1.0, 2.0, 3.0]))
    >>> print(jnp.array_str(x, precision=3), rank)
    [0.2 0.4] 1
    >>> fit = jaxqr.lstsq(a, jnp.array([1.0, 2.0, 3.0]), constraints=([[1.0, 1.0]], [2.0]))
    >>> print(jnp.array_str(fit.x, precision=3), fit.rank)
    [ 3. -1.] 2
    """
    arguments.option("method", method, plan.NAMES)
    arguments.option("refine", refine, (False, True))
    matrices, vector = check_system(a, b)
    reals = check_parameters(matrices["a"].shape[-2], rcond, weights, ridge)
    if constraints is None:
        results = arguments.call(solve.lstsq, matrices, reals, method=method, refine=refine)
        return as_solution(results, vector)
    if reals.pop("rcond").value is not None or refine:
        name = "refine=True" if refine else "rcond"
        raise ValueError(f"`constraints` cannot be combined with `{name}`. Pass only one of them.")
    pair, one_side = _check_constraints(constraints, *matrices.values())
    results = arguments.call(constrained, matrices | pair, reals, method=method)
    return as_solution(results, vector and one_side)


@compiled()
def nnls(
    a: ArrayLike, b: ArrayLike, *, weights: ArrayLike | None = None, ridge: ArrayLike | None = None
) -> LstsqResult:
    """An x ≥ 0 that minimises Σ wᵢ (aᵢ x − bᵢ)² + ridge·‖x‖², by an active set method.

    The arguments are those of `lstsq`, and real. The entries of x that are not in use are exactly
    zero, and so are their derivatives. If several x fit equally well, it is one on independent
    columns.

    Returns:
        ``x`` and ``residuals`` as in `lstsq`; and ``rank``, the number of columns in use, with the
        shape of ``residuals``. They are NaN and −1 after 20·n steps without an answer, and if x
        may rest on rows whose weights are less than eps times the largest.

    >>> import jax.numpy as jnp, jaxqr
    >>> x, residuals, rank = jaxqr.nnls(jnp.eye(2), jnp.array([3.0, -2.0]))
    >>> print(jnp.array_str(x, precision=3), residuals, rank)
    [3. 0.] 4.0 1
    """
    matrices, vector = check_system(a, b)
    for name, matrix in matrices.items():
        arguments.real(name, matrix)
    reals = check_parameters(matrices["a"].shape[-2], None, weights, ridge)
    del reals["rcond"]
    x, residuals, rank = arguments.call(nonnegative.nnls, matrices, reals)
    return as_solution((x, residuals, rank[..., 0] if vector else rank), vector)


@compiled("method")
def covariance(
    a: ArrayLike,
    rcond: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto",
) -> Array:
    """(AᴴWA + ridge·I)⁺, of shape (..., n, n). The arguments and the rank are those of `lstsq`.

    If the errors in b are independent with variances 1/wᵢ, this is the covariance of x. If those
    are known only up to a factor, multiply by ``residuals / (m - rank)``, where m counts the rows
    of positive weight. It loses the digits of A's condition number, not of its square,
    unless ``method`` is "normal".

    For error bars, pass ``method="qr"``, which gives NaN unless the columns are independent. The
    default then gives the covariance of the shortest solution, so that a parameter which the data
    leave open can look very well known.

    >>> import jax.numpy as jnp, jaxqr
    >>> a, b = jnp.ones((4, 1)), jnp.array([1.0, 1.0, 1.0, 5.0])
    >>> x, residuals, rank = jaxqr.lstsq(a, b)
    >>> errors = jnp.sqrt(jaxqr.covariance(a, method="qr").diagonal() * residuals / (4 - rank))
    >>> print(jnp.array_str(x, precision=3), jnp.array_str(errors, precision=3))
    [2.] [1.]
    """
    a = arguments.matrix("a", a)
    reals = check_parameters(a.shape[-2], rcond, weights, ridge)
    arguments.option("method", method, plan.NAMES)
    return arguments.call(inverses.covariance, {"a": a}, reals, method=method)


@compiled()
def qr_solve(factor: QRFactor, b: ArrayLike) -> Array:
    """The least-squares solution of A x = b from ``factor = qr_factor(a)``; NaN if A is singular.

    ``b`` is a vector (m,) or columns (..., m, k). Each column costs O(mn) if A is tall or square.
    The shortest solution for a wide A needs a second factorization, which each call repeats.

    >>> import jax.numpy as jnp, jaxqr
    >>> factor = jaxqr.qr_factor(jnp.array([[1.0], [1.0]]))
    >>> print(jnp.array_str(jaxqr.qr_solve(factor, jnp.array([1.0, 3.0])), precision=3))
    [2.]
    """
    matrices, vector = factor_operands(factor, "b", b)
    reals = {
        "factor.signs": arguments.Real(factor.signs, 1),
        "factor.independence": arguments.Real(factor.independence, 0),
    }
    matrices["factor.R"], factored_in = factor.R, arguments.working_dtype([factor.R])
    x = arguments.call(substitution.qr_solve, matrices, reals, factored_in=factored_in)
    return x[..., 0] if vector else x


@compiled()
def pinv(a: ArrayLike, rcond: ArrayLike | None = None) -> Array:
    """The pseudoinverse A⁺, of shape (..., n, m), with the rank decided as in `lstsq`.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jnp.array_str(jaxqr.pinv(jnp.array([[3.0], [4.0]])), precision=3))
    [[0.12 0.16]]
    """
    matrices = {"a": arguments.matrix("a", a)}
    return arguments.call(inverses.pinv, matrices, {"rcond": arguments.real("rcond", rcond)})


@compiled()
def project(a: ArrayLike, b: ArrayLike, rcond: ArrayLike | None = None) -> Array:
    """A A⁺ b, the nearest point to b in the range of A. The arguments are those of `lstsq`.

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jnp.array_str(jaxqr.project(jnp.ones((2, 1)), jnp.array([1.0, 3.0])), precision=3))
    [2. 2.]
    """
    matrices, vector = check_system(a, b)
    y = arguments.call(inverses.project, matrices, {"rcond": arguments.real("rcond", rcond)})
    return y[..., 0] if vector else y
