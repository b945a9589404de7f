"""How well the derivatives of a fit keep their digits when one row or column is in other units.

A, b and the cotangent of x are Gaussian. One row of A is multiplied by s, with its entry of b; or
one column, with its entry of the cotangent. Each entry of a derivative is then multiplied by the
entry that it belongs to, which takes the units out again, and compared with a reference in the
2-norm. So an entry that is small only because of its units counts as much as any other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqr
from benchmarks.jobs import LSTSQ

Fit = Callable[[Array, Array], Array]


class Errors(NamedTuple):
    """The ninetieth percentiles of the errors of many fits."""

    gradient: float
    forward: float
    hessian: float


def _weighted_solve(a: Array, sizes: Array, f: Array, g: Array) -> tuple[Array, Array]:
    """u and x with u / sizes² + A x = f and Aᴴ u = g, where only the first rows may be heavy.

    These equations stay well conditioned however heavy those are. The later rows are eliminated.
    """
    k = min(len(a), 2 * a.shape[1])
    top, rest, adjoint = a[:k], a[k:], a.conj().T
    slack = jnp.diag(sizes[:k] ** -2.0).astype(a.dtype)
    matrix = jnp.block([[slack, top], [adjoint[:, :k], -adjoint[:, k:] @ rest]])
    z = jnp.linalg.solve(matrix, jnp.concatenate([f[:k], g - adjoint[:, k:] @ f[k:]]))
    return jnp.concatenate([z[:k], f[k:] - rest @ z[k:]]), z[k:]


def _exact(a: Array, b: Array, rows: Array, columns: Array) -> Array:
    """columns·x for the fit of rows·A·columns to rows·b, where A has full rank."""
    m, n = a.shape
    if m >= n:
        return _weighted_solve(a, rows, b, jnp.zeros(n, a.dtype))[1]
    return _weighted_solve(a.conj().T, columns, jnp.zeros(n, a.dtype), b)[0]


def _derivatives(function: Callable[..., Array], args: Any, changes: Any, cotangent: Array) -> Any:
    """The gradient, the tangent and a Hessian product, along relative changes of the arguments."""

    def gradient(*args: Array) -> Any:
        return jax.vjp(function, *args)[1](cotangent)

    tangents = tuple(x * change for x, change in zip(args, changes, strict=True))
    slopes, bends = jax.jvp(gradient, args, tangents)
    slopes, bends = (
        jnp.concatenate([(x * y).ravel() for x, y in zip(args, ys, strict=True)])
        for ys in (slopes, bends)
    )
    return slopes, cotangent * jax.jvp(function, args, tangents)[1], bends


def measure(
    fit: Fit,
    shape: tuple[int, int],
    dtype: str,
    count: int = 100,
    rank: int | None = None,
    alone: bool = False,
    reference: Fit | None = None,
) -> Callable[[str, float], Errors]:
    """Compile ``fit``, and return its errors as a function of "row" or "column", and of s.

    Args:
        rank: If given, A is a product of two factors, and the derivatives are in those.
        alone: Whether to call ``fit`` on one problem at a time, and not through `jax.vmap`.
        reference: A fit to compare with in double precision, if that of full rank will not do.
    """
    (m, n), rng, double = shape, np.random.default_rng(0), np.result_type(dtype, "float64")
    shapes = [shape, (m,)] if rank is None else [(m, rank), (rank, n), (m,)]

    def gaussian(shape: tuple[int, ...]) -> np.ndarray:
        real, imaginary = rng.standard_normal((2, count, *shape))
        return (real + 1j * imaginary if double.kind == "c" else real).astype(dtype)

    args, changes, cotangent = *([gaussian(s) for s in shapes] for _ in range(2)), gaussian((n,))

    def in_units(fit: Fit) -> Callable[..., Array]:
        """The heavy row and column come first here, and ``fit`` sees them further on."""

        def function(rows: Array, columns: Array, *args: Array) -> Array:
            a = args[0] if rank is None else args[0] @ args[1]
            a = jnp.roll(rows[:, None] * a * columns[None], (m // 2, n // 2), (0, 1))
            return columns * jnp.roll(fit(a, jnp.roll(rows * args[-1], m // 2)), -(n // 2))

        return function

    def exact(rows: Array, columns: Array, *args: Array) -> Array:
        *factors, x = args
        for factor in factors:
            x = _exact(factor, x, rows.real, columns.real)
        return x

    def compiled(function: Callable[..., Array], alone: bool) -> Callable[..., Any]:
        def one(units: Any, args: Any, changes: Any, cotangent: Array) -> Any:
            return _derivatives(lambda *xs: function(*units, *xs), tuple(args), changes, cotangent)

        if alone:
            return jax.jit(lambda units, *data: jax.lax.map(lambda xs: one(units, *xs), data))
        return jax.jit(jax.vmap(one, (None, 0, 0, 0)))

    ours, theirs = (
        compiled(in_units(fit), alone),
        compiled(in_units(reference) if reference else exact, True),
    )

    def errors(heavy: str, s: float) -> Errors:
        units = np.ones(m, dtype), np.ones(n, dtype)
        units[["row", "column"].index(heavy)][0] = s
        data = units, args, changes, cotangent
        with jax.enable_x64(True):
            found = jax.device_get(ours(*data))
            wanted = jax.device_get(theirs(*jax.tree.map(lambda x: x.astype(double), data)))
        ratios = (
            np.linalg.norm(x - y, axis=1) / np.linalg.norm(y, axis=1)
            for x, y in zip(found, wanted, strict=True)
        )
        return Errors(
            *(np.quantile(np.nan_to_num(x, nan=np.inf), 0.9, method="lower") for x in ratios)
        )

    return errors


CASES = [((9, 4), "row"), ((3, 7), "column"), ((3, 7), "row"), ((5, 5), "row")]
LARGE_CASES = [((1000, 5), "row"), ((300, 20), "row"), ((100, 80), "row"), ((20, 300), "column")]


def main() -> None:
    fits = {"jaxqr": lambda a, b: jaxqr.lstsq(a, b).x, "JAX's QR": LSTSQ.contenders["qr + solve"]}
    print(f"| fit | s | {' | '.join(f'{name}: gradient / Hessian product' for name in fits)} |")
    print("|---" * (2 + len(fits)) + "|")
    for cases, s in (CASES, 1e4), (LARGE_CASES, 1e3):
        for shape, heavy in cases:
            found = (measure(fit, shape, "float32")(heavy, s) for fit in fits.values())
            cells = " | ".join(f"{e.gradient:.0e} / {e.hessian:.0e}" for e in found)
            print(f"| {shape[0]}x{shape[1]}, one {heavy} | {s:g} | {cells} |", flush=True)
