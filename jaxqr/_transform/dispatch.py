"""Make a public function cheap to call outside `jax.jit`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_DTYPES = frozenset(map(np.dtype, ["?", "i4", "i8", "f4", "f8", "c8", "c16"]))


def _is_data(x: Any) -> bool:
    if type(x) is np.ndarray:
        return x.dtype in _DTYPES
    if isinstance(x, tuple):
        return all(isinstance(y, Array) for y in x)
    return x is None or type(x) is float or isinstance(x, Array)


def _is_option(x: Any) -> bool:
    return x is None or type(x) in (str, bool, int)


def compiled(*options: str) -> Callable[[Function], Function]:
    """Compile a function whole, with its checks and its slicing. ``options`` are static.

    Each of those steps would otherwise take as long as factoring a small matrix. A call with
    unusual arguments, such as lists or a function, runs as it is written, and so does a mistaken
    one, which thus gets our own message.
    """

    def decorate(function: Function) -> Function:
        jitted = jax.jit(function, static_argnames=options, inline=True)
        names = inspect.signature(function).parameters
        tests = {name: _is_option if name in options else _is_data for name in names}

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            for name, x in (*zip(tests, args, strict=False), *keywords.items()):
                if name not in tests or not tests[name](x):
                    return function(*args, **keywords)
            return jitted(*args, **keywords)

        return cast(Function, call)

    return decorate
