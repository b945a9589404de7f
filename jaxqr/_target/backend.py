"""The backend for which code is being traced.

A kernel is traced when its program is lowered, once for each platform, so its helpers can ask what
suits that one. Code outside a kernel is traced before the platform is known. There `deferred`
records a version for each, and lowering keeps the one that applies.

JAX keeps the trace of each function object that it is given, and does not know of the backend. So
a function that depends on it must be made anew for each trace, as a closure is, or use `inlined`.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


class Backend(NamedTuple):
    """Where a kernel will run.

    Attributes:
        name: "cpu", "gpu" or "tpu".
        may_deadlock: Whether `jax.vmap` will batch its calls to BLAS, so that they could block
            each other.
    """

    name: str
    may_deadlock: bool = False


# Any platform that is not named is taken for a GPU.
BACKENDS = {"cpu": Backend("cpu"), "tpu": Backend("tpu"), "default": Backend("gpu")}

# None outside a kernel. As a key of JAX's own, it would empty the caller's caches on import.
target: ContextVar[Backend | None] = ContextVar("target", default=None)


@contextmanager
def tracing_for(backend: Backend) -> Iterator[None]:
    token = target.set(backend)
    try:
        yield
    finally:
        target.reset(token)


def inlined(*static: str) -> Callable[[Function], Function]:
    """Trace a helper only once for each shape, each backend and each of its ``static`` options."""

    def decorate(function: Function) -> Function:
        @functools.cache
        def for_backend(_: Backend | None) -> Callable[..., Any]:
            return jax.jit(functools.partial(function), static_argnames=static, inline=True)

        @functools.wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            return for_backend(target.get())(*args, **keywords)

        return cast(Function, call)

    return decorate


def _is(name: str) -> bool:
    """Whether the code will surely run on this backend."""
    return (backend := target.get()) is not None and backend.name == name


is_cpu, is_gpu, is_tpu = (functools.partial(_is, name) for name in ("cpu", "gpu", "tpu"))


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Lower a primitive by ``rule``, with the `target` set to each platform in turn."""

    def lower(platform: str, *args: Any, **params: Any) -> Any:
        with tracing_for(BACKENDS[platform]):
            return rule(*args, **params)

    for name in BACKENDS:
        platform = None if name == "default" else name
        mlir.register_lowering(primitive, functools.partial(lower, name), platform=platform)


def deferred(compute: Callable[[], Result], *platforms: str) -> Result:
    """``compute()`` with a `target`. It must differ from the default only on these platforms."""
    if target.get() is not None or not platforms:
        return compute()

    def version(platform: str) -> Result:
        with tracing_for(BACKENDS[platform]):
            return compute()

    versions = {name: functools.partial(version, name) for name in (*platforms, "default")}
    return lax.platform_dependent(**versions)
