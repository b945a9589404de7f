"""What the library's JAX primitives have in common."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.interpreters import mlir


def precision_of(arrays: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """Allow 64 bits if these arrays have them.

    A primitive's rules run late, perhaps after the caller's `jax.enable_x64` block has ended.
    """
    wide = any(x.dtype.name in ("float64", "complex128", "int64") for x in arrays)
    return jax.enable_x64(True) if wide else contextlib.nullcontext()


def lowering(function: Callable[..., Any], multiple_results: bool = False) -> Callable[..., Any]:
    """The rule that lowers a primitive by tracing ``function``."""

    def rule(ctx: Any, *values: Any, **params: Any) -> Any:
        with precision_of(ctx.avals_in):
            fresh = functools.partial(function)  # or JAX might reuse another backend's trace
            return mlir.lower_fun(fresh, multiple_results)(ctx, *values, **params)

    return rule
