"""The loop steps of one call. Each waits for the one before, which an accelerator pays for."""

import contextlib
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxqr

FUNCTIONS = (jaxqr.eigh, jaxqr.eigvalsh, jaxqr.svd, jaxqr.svdvals, jaxqr.qr_pivoted, jaxqr.schur)
ORDERS = (256, 512)

# Each loop of JAX's, and where its body is among the arguments.
_LOOPS = {"scan": 0, "map": 0, "while_loop": 1, "fori_loop": 2}


def count_steps(function: Callable[..., Any], *args: Any) -> int:
    """Run it with a counter in the body of every loop."""
    steps = []

    def counting(loop: Callable[..., Any], at: int) -> Callable[..., Any]:
        def run(*given: Any, **options: Any) -> Any:
            def body(*state: Any) -> Any:
                jax.debug.callback(lambda: steps.append(1))
                return given[at](*state)

            return loop(*given[:at], body, *given[at + 1 :], **options)

        return run

    with contextlib.ExitStack() as stack:
        for name, at in _LOOPS.items():
            stack.enter_context(mock.patch.object(lax, name, counting(getattr(lax, name), at)))
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        jax.block_until_ready(function(*args))
        jax.effects_barrier()
    return len(steps)


def main() -> None:
    print("| job | order | steps | steps / order |\n|---|---|---|---|")
    for function in FUNCTIONS:
        for n in ORDERS:
            steps = count_steps(function, np.random.default_rng(0).standard_normal((n, n), "f"))
            print(f"| {function.__name__} | {n} | {steps} | {steps / n:.1f} |", flush=True)
