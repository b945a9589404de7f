"""The boundary of a public function: checks, dtypes and batch axes."""

import functools
import operator
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.export import is_symbolic_dim
from jax.extend.core import jaxpr_as_fun

from jaxqr._transform.layouts import broadcast_sizes, over_batch
from jaxqr._transform.placement import off_the_mesh, on_one_mesh
from jaxqr._transform.primitive import numpy_semantics

Result = TypeVar("Result")


def _static(name: str, value: Any, expected: str) -> None:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` is static but got a traced value. Pass {expected}; under jax.jit, "
            f"close over it or list it in static_argnames."
        )


def option(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Check a string or a flag."""
    expected = "one of " + ", ".join(map(repr, choices))
    _static(name, value, expected)
    if isinstance(value, Array | np.ndarray):
        raise TypeError(f"`{name}` got an array of shape {value.shape}. Pass {expected}.")
    if value not in choices:
        raise ValueError(f"`{name}` got {value!r}. Pass {expected}.")


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Check a static integer against inclusive bounds."""
    expected = (
        f"an integer of at least {low}" if high is None else f"an integer from {low} to {high}"
    )
    _static(name, value, expected)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` got {value!r}. Pass {expected}.") from None
    if number < low or (high is not None and number > high):
        raise ValueError(f"`{name}` got {number}. Pass {expected}.")
    return number


def array(name: str, value: Any) -> Array:
    """Check that ``value`` holds numbers."""
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"`{name}` got a masked array. Pass `{name}.filled(0)`; to leave rows out of a fit, "
            f"also pass `weights` that are False on them."
        )
    if isinstance(value, np.ndarray) and not value.dtype.isnative:
        value = value.astype(value.dtype.newbyteorder("="))
    try:
        x = value if isinstance(value, Array) else jnp.asarray(value)
    except (TypeError, ValueError):
        x = None
    if x is None or not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        got = f"dtype {value.dtype}" if hasattr(value, "dtype") else f"a {type(value).__name__}"
        raise TypeError(
            f"`{name}` got {got}. Pass a dense array of numbers: float32, float64, complex64, "
            f"complex128, or a narrower type."
        )
    return x


class Real(NamedTuple):
    """An optional real parameter.

    Attributes:
        rank: Its number of axes in one problem.
        keeps: The dtypes in which it is passed on as it is. Any other becomes that of the matrices.
    """

    value: Array | None
    rank: int
    keeps: tuple[str, ...] = ()


def real(name: str, value: Any, rank: int = 0) -> Real:
    x = None if value is None else array(name, value)
    if x is not None and jnp.iscomplexobj(x):
        raise TypeError(f"`{name}` got dtype {x.dtype}. Pass real numbers.")
    return Real(x, rank)


def _of_fixed_size(name: str, x: Array) -> Array:
    if any(map(is_symbolic_dim, x.shape[-2:])):
        raise TypeError(
            f"`{name}` got shape {x.shape}, but only batch sizes may be symbolic. Pass fixed "
            f"numbers of rows and columns; a fit can be padded with rows of weight zero."
        )
    return x


def matrix(name: str, value: Any) -> Array:
    x = array(name, value)
    if x.ndim < 2:
        raise ValueError(
            f"`{name}` got shape {x.shape}. Pass a matrix (m, n) or a batch (..., m, n); "
            f"a single column is {name}[:, None]."
        )
    return _of_fixed_size(name, x)


def square(name: str, value: Any) -> Array:
    x = matrix(name, value)
    if x.shape[-2] != x.shape[-1]:
        raise ValueError(f"`{name}` got shape {x.shape}. Pass a square matrix (..., n, n).")
    return x


def columns(name: str, value: Any, rows: int, reason: str) -> tuple[Array, bool]:
    """Check a vector or matrix of ``rows`` rows. Returns a matrix, and whether it was a vector."""
    x = array(name, value)
    if x.ndim == 0 or x.shape[-min(x.ndim, 2)] != rows:
        hint = f" A batch of vectors is {name}[..., None]." if x.shape[-1:] == (rows,) else ""
        raise ValueError(
            f"`{name}` got shape {x.shape}, but {reason}. "
            f"Pass a vector ({rows},) or columns (..., {rows}, k).{hint}"
        )
    return (x[:, None], True) if x.ndim == 1 else (_of_fixed_size(name, x), False)


def _result_dtype(arrays: list[Array]) -> np.dtype:
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays)
    if jnp.issubdtype(dtype, jnp.inexact):
        return dtype
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)


def working_dtype(arrays: list[Array]) -> np.dtype:
    """Half precision is computed in single."""
    dtype = _result_dtype(arrays)
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def scalar_function(name: str, f: Any, dtype: np.dtype, example: str) -> tuple[Any, list[Any]]:
    """The jaxpr of an elementwise function, and the values that it closes over and takes first."""
    if not callable(f):
        raise TypeError(f"`{name}` got a {type(f).__name__}. Pass a function, such as {example}.")
    number = jax.ShapeDtypeStruct((), dtype)
    traced, result = off_the_mesh(lambda: jax.make_jaxpr(f, return_shape=True)(number))
    if getattr(result, "shape", None) != ():
        got = f"shape {result.shape}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise ValueError(
            f"`{name}` returned {got} for one number. Pass an elementwise function; "
            f"to give each matrix its own parameters, use jax.vmap."
        )
    return _without_constants(traced) if traced.consts else traced, list(traced.consts)


_OPENED: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _without_constants(traced: Any) -> Any:
    """A jaxpr that takes the constants of this one as operands, and so keeps no tracer alive.

    It is the same object each time, so that a second call compiles nothing.
    """

    def function(constants: list[Array], x: Array) -> list[Array]:
        return jaxpr_as_fun(traced.replace(consts=constants))(x)

    if traced not in _OPENED:
        constants, (x,) = [v.aval for v in traced.constvars], traced.in_avals
        _OPENED[traced] = off_the_mesh(lambda: jax.make_jaxpr(function)(constants, x))
    return _OPENED[traced]


def _broadcast(
    function: Callable[..., Result], operands: dict[str, tuple[Array | None, int]]
) -> Result:
    """Map ``function`` over the broadcast leading axes; each operand comes with its own rank."""
    batches = {k: x.shape[: x.ndim - rank] for k, (x, rank) in operands.items() if x is not None}
    batch = broadcast_sizes(list(batches.values()))
    aligned = (zip(own[::-1], batch[::-1], strict=False) for own in batches.values())
    if any(size not in (1, whole) for pairs in aligned for size, whole in pairs):
        got = ", ".join(f"`{name}` has {shape}" for name, shape in batches.items())
        raise ValueError(f"The batch axes do not broadcast: {got}. Make them equal or 1.")
    padded = [
        None if x is None else jnp.expand_dims(x, range(len(batch) + rank - x.ndim))
        for x, rank in operands.values()
    ]
    return over_batch(function, padded, len(batch))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _call(
    function: Callable[..., Result],
    options: tuple[tuple[str, Any], ...],
    ranks: tuple[tuple[str, int], ...],
    keeps: tuple[tuple[str, ...], ...],
    matrices: list[Array | None],
    reals: list[Array | None],
    shared: dict[str, Any],
) -> Result:
    given = [x for x in matrices if x is not None]
    dtype, working = _result_dtype(given), working_dtype(given)
    values = [None if x is None else x.astype(working) for x in matrices]
    for x, kept in zip(reals, keeps, strict=True):
        values.append(x if x is None or x.dtype in kept else x.astype(jnp.finfo(working).dtype))
    operands = {name: (x, rank) for (name, rank), x in zip(ranks, on_one_mesh(values), strict=True)}
    with numpy_semantics():
        result = _broadcast(functools.partial(function, **dict(options), **shared), operands)
    if dtype != working:
        return jax.tree.map(lambda y: y.astype(dtype) if y.dtype == working else y, result)
    return result


def call(
    function: Callable[..., Result],
    matrices: Mapping[str, Array | None],
    reals: dict[str, Real] | None = None,
    shared: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Compile ``function``, written for one problem in float32 or wider, for a user's arguments.

    It is called as ``function(*matrices, *reals, **shared, **options)``. The matrices decide the
    dtype. ``shared`` holds arrays that keep their dtype and have no batch axes.
    """
    reals = reals or {}
    ranks = (*((name, 2) for name in matrices), *((name, x.rank) for name, x in reals.items()))
    static = function, tuple(options.items()), ranks, tuple(x.keeps for x in reals.values())
    args = *static, list(matrices.values()), [x.value for x in reals.values()], shared or {}
    if not jax.config.values["jax_disable_jit"]:
        return _call(*args)
    # Without `jax.jit`, JAX would check each step, and some pass a NaN on that is then not chosen.
    with jax.debug_nans(False), jax.debug_infs(False):
        results = _call(*args)
    return jax.tree.map(jnp.copy, results)  # a step for it to check
