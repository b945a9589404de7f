"""The backend for which code is being traced.

A kernel is traced when its program is lowered, once for each platform, so its helpers can ask what
suits that one. Code outside a kernel is traced before the platform is known. There `deferred`
records a version for each, and lowering keeps the one that applies.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

Result = TypeVar("Result")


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

# Its value is None outside a kernel. `jax.jit` keeps a separate trace for each value.
target = jax.make_user_context(None)


def _is(name: str) -> bool:
    """Whether the code will surely run on this backend."""
    return target.value is not None and target.value.name == name


is_cpu, is_gpu, is_tpu = (functools.partial(_is, name) for name in ("cpu", "gpu", "tpu"))


def register(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Lower a primitive by ``rule``, with the `target` set to each platform in turn."""

    def lower(platform: str, *args: Any, **params: Any) -> Any:
        with target(BACKENDS[platform]):
            return rule(*args, **params)

    for name in BACKENDS:
        platform = None if name == "default" else name
        mlir.register_lowering(primitive, functools.partial(lower, name), platform=platform)


def deferred(compute: Callable[[], Result], *platforms: str) -> Result:
    """``compute()`` with a `target`. It must differ from the default only on these platforms."""
    if target.value is not None or not platforms:
        return compute()

    def version(platform: str) -> Result:
        with target(BACKENDS[platform]):
            return compute()

    versions = {name: functools.partial(version, name) for name in (*platforms, "default")}
    return lax.platform_dependent(**versions)
