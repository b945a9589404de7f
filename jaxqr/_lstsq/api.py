"""The public least-squares functions."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._lstsq import conditions, plan, solve
from jaxqr._lstsq.problem import Problem
from jaxqr._lstsq.problems import bounded, inverses, substitution
from jaxqr._lstsq.problems.constrained import constrained
from jaxqr._lstsq.problems.diagnostics import diagnostics as diagnose
from jaxqr._qr.api import QRFactor, factor_operands
from jaxqr._transform import arguments
from jaxqr._transform.dispatch import compiled
from jaxqr._transform.placement import placed_alike


class LstsqResult(NamedTuple):
    x: Array
    residuals: Array
    rank: Array


class DiagnosticsResult(NamedTuple):
    x: Array
    resid: Array
    leverage: Array
    logdet: Array
    rank: Array


def check_system(a: ArrayLike, b: ArrayLike) -> tuple[dict[str, Array], bool]:
    """The two matrices, and whether ``b`` was a vector."""
    a = arguments.matrix("a", a)
    b, vector = arguments.columns("b", b, a.shape[-2], f"`a` has shape {a.shape}")
    return {"a": a, "b": b}, vector


def check_parameters(
    rows: int, weights: ArrayLike | None, ridge: ArrayLike | None, **others: ArrayLike | None
) -> dict[str, arguments.Real]:
    """The weights, the ridge and any other numbers, in that order."""
    w = arguments.real("weights", weights, rank=1)
    if w.value is not None and w.value.shape[-1:] != (rows,):
        raise ValueError(
            f"`weights` got shape {w.value.shape}, but `a` has {rows} rows. "
            f"Pass one weight per row: ({rows},) or (..., {rows})."
        )
    numbers = {name: arguments.real(name, x) for name, x in ({"ridge": ridge} | others).items()}
    return {"weights": w._replace(keeps=("bool", "float64"))} | numbers


def _check_penalty(penalty: ArrayLike | None, a: Array) -> Array | None:
    if penalty is None:
        return None
    penalty, n = arguments.array("penalty", penalty), a.shape[-1]
    if penalty.ndim < 2 or penalty.shape[-1] != n:
        raise ValueError(
            f"`penalty` got shape {penalty.shape}, but `a` has {n} columns. Pass a matrix "
            f"(..., p, {n}); a ridge for each column is jnp.diag(jnp.sqrt(ridges))."
        )
    return arguments.matrix("penalty", penalty)


def _call(
    function: Callable[..., Any],
    system: dict[str, Array],
    penalty: ArrayLike | None,
    reals: dict[str, arguments.Real],
    others: dict[str, Array] | None = None,
    **options: Any,
) -> Any:
    """Run ``function(problem, *others, *reals, **options)`` on each member of the batch.

    The ``system``, the penalty and the first two reals, which are the weights and the ridge, make
    up the `Problem`.
    """
    matrices = system | {"penalty": _check_penalty(penalty, system["a"])} | (others or {})
    return arguments.call(_on_problem, matrices, reals, of=function, count=len(matrices), **options)


def _on_problem(*args: Any, of: Callable[..., Any], count: int, **options: Any) -> Any:
    (a, b, penalty, *others), (weights, ridge, *reals) = args[:count], args[count:]
    if penalty is None:
        p = Problem.of(a, b, weights, ridge)
    else:
        p = Problem.penalised(*placed_alike((a, b, weights, ridge, penalty)))
    return of(p, *others, *reals, **options)


def as_solution(results: Sequence[Array], vector: bool) -> LstsqResult:
    x, residuals, rank = results
    return LstsqResult(x[..., 0], residuals[..., 0], rank) if vector else LstsqResult(*results)


def _as_searched(results: Sequence[Array], vector: bool) -> LstsqResult:
    """The result of `nnls` or of `bounds`, in which each column of b has a rank of its own."""
    x, residuals, rank = results
    return as_solution((x, residuals, rank[..., 0] if vector else rank), vector)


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
    penalty: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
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
        ridge: One number ≥ 0 per problem. So a vector is a batch of problems: for a ridge on each
            column, see ``penalty``.
        refine: Improve x with residuals in twice the precision, to the last digit where κ allows.
        constraints: A pair (c, d) of shapes (..., p, n) and (p,) or (..., p, k), for which C x = d
            must hold. Repeated ones are accepted, and contradictory ones give NaN. The rank is
            then that of A and C stacked. It takes no ``rcond`` or ``refine``.
        penalty: A matrix L of shape (..., p, n). The ridge term becomes ridge·‖L x‖², and ``ridge``
            defaults to 1. It may be zero, or so large that L x = 0 is in effect a constraint.
        bounds: A pair (low, high) for real input. Each is a number or has shape (..., n), and may
            be infinite, None or equal to the other. x then lies within them exactly, and is NaN if
            no such x satisfies the ``constraints``. It is found as in `nnls`: ``rank`` counts the
            columns in use, and of several x that fit equally well it need not be the shortest. It
            takes no ``rcond``, ``refine`` or ``method``.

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
    >>> line, only_the_slope = jnp.array([[1.0, -1.0], [1.0, 1.0]]), jnp.array([[0.0, 1.0]])
    >>> fit = jaxqr.lstsq(line, jnp.array([1.0, 5.0]), ridge=2.0, penalty=only_the_slope)
    >>> print(jnp.array_str(fit.x, precision=3))
    [3. 1.]
    >>> sum_to_one, b = (jnp.ones((1, 3)), jnp.ones(1)), jnp.array([0.9, 0.5, -1.0])
    >>> fit = jaxqr.lstsq(jnp.eye(3), b, bounds=(0, 1), constraints=sum_to_one)
    >>> print(jnp.array_str(fit.x, precision=3), fit.rank)
    [0.7 0.3 0. ] 2
    """
    arguments.option("method", method, plan.NAMES)
    arguments.option("refine", refine, (False, True))
    matrices, vector = check_system(a, b)
    reals = check_parameters(matrices["a"].shape[-2], weights, ridge, rcond=rcond)
    if constraints is None and bounds is None:
        results = _call(solve.solved, matrices, penalty, reals, method=method, refine=refine)
        return as_solution(results, vector)
    others = {"rcond": reals.pop("rcond").value is not None, "refine=True": refine}
    pair, one_side = conditions.check_constraints(constraints, *matrices.values())
    if bounds is None:
        conditions.refuse("constraints", others)
        results = _call(constrained, matrices, penalty, reals, pair, method=method)
        return as_solution(results, vector and one_side)
    conditions.refuse("bounds", others | {f"method={method!r}": method != "auto"})
    conditions.check_real(matrices | pair | {"penalty": penalty}, "`bounds`")
    reals |= conditions.check_bounds(bounds, matrices["a"].shape[-1])
    return _as_searched(_call(bounded.bounded, matrices, penalty, reals, pair), vector and one_side)


@compiled()
def nnls(
    a: ArrayLike,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
) -> LstsqResult:
    """An x ≥ 0 that minimises Σ wᵢ (aᵢ x − bᵢ)² + ridge·‖x‖², by an active set method.

    The arguments are those of `lstsq`, and real. The entries of x that are not in use are exactly
    zero, and so are their derivatives. If several x fit equally well, it is one on independent
    columns. For other bounds, or for an x that sums to one, pass ``bounds`` and ``constraints`` to
    `lstsq`. A heavy row of ones is no substitute: it loses digits.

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
    conditions.check_real(matrices | {"penalty": penalty}, "`nnls`")
    reals = check_parameters(matrices["a"].shape[-2], weights, ridge)
    return _as_searched(_call(bounded.nnls, matrices, penalty, reals), vector)


@compiled("method")
def covariance(
    a: ArrayLike,
    rcond: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto",
    penalty: ArrayLike | None = None,
) -> Array:
    """(AᴴWA + ridge·LᴴL)⁺, of shape (..., n, n), where L is the ``penalty`` or else I.

    The arguments and the rank are those of `lstsq`. For leverage, use `diagnostics`.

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
    system = {"a": a, "b": jnp.zeros((a.shape[-2], 0), a.dtype)}
    reals = check_parameters(a.shape[-2], weights, ridge, rcond=rcond)
    arguments.option("method", method, plan.NAMES)
    return _call(inverses.covariance, system, penalty, reals, method=method)


@compiled("method")
def diagnostics(
    a: ArrayLike,
    b: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
    penalty: ArrayLike | None = None,
    method: Literal["auto", "fast", "qr", "pivoted", "svd", "normal"] = "auto",
) -> DiagnosticsResult:
    """The fit of `lstsq` with its residual vector, leverage and log-determinant.

    The arguments are those of `lstsq`, and A is factored once. Below, G = AᴴWA + ridge·LᴴL, where
    L is the ``penalty`` or else I. All results but the rank have derivatives of any order. Under
    `jax.jit`, leverage and log-determinant are computed only if one of them is read.

    Returns:
        ``x`` and ``rank`` as in `lstsq`, and

        - ``resid``: b − A x, in the shape of b, without the weights. It is zero in an absent row.
        - ``leverage``: The diagonal of the hat matrix A G⁺ AᴴW, of shape (..., m), within [0, 1].
          Its sum is the fit's degrees of freedom, which without a ridge is the rank.
        - ``logdet``: log det G, of shape (...). If G is singular it is −inf, with derivative zero.

    >>> import jax.numpy as jnp, jaxqr
    >>> fit = jaxqr.diagnostics(jnp.ones((4, 1)), jnp.array([1.0, 1.0, 1.0, 5.0]))
    >>> print(jnp.array_str(fit.leverage, precision=3), jnp.exp(fit.logdet).round(3))
    [0.25 0.25 0.25 0.25] 4.0
    >>> print(jnp.array_str(fit.resid / (1 - fit.leverage), precision=3))  # each left out in turn
    [-1.333 -1.333 -1.333  4.   ]
    """
    arguments.option("method", method, plan.NAMES)
    matrices, vector = check_system(a, b)
    rows = matrices["a"].shape[-2]
    reals = check_parameters(rows, weights, ridge)
    x, resid, *rest = _call(diagnose, matrices, penalty, reals, rows=rows, method=method)
    return DiagnosticsResult(*((x[..., 0], resid[..., 0]) if vector else (x, resid)), *rest)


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
