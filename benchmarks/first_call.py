"""What a first call costs: the CPU time to trace, lower and compile, and the number of fusions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

import jaxqr
from benchmarks.timing import compile_afresh

ROUNDS = 2


def _fit(method: str) -> Callable[..., Any]:
    return lambda a, b, w=None: jaxqr.lstsq(a, b, weights=w, method=method)


def _gradient(fit: Callable[..., Any]) -> Callable[..., Any]:
    return jax.grad(lambda *args: (fit(*args).x ** 2).sum(), (0, 1))


def _hessian_product(fit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: jax.jvp(lambda a: _gradient(fit)(a, b)[0], (a,), (a * a,))[1]


def _jobs() -> Iterator[tuple[str, Callable[..., Any], list[jax.Array]]]:
    def system(*shape: int) -> list[jax.Array]:
        return [jnp.ones(shape), jnp.ones(shape[:-1])]

    for method in ("auto", "fast"):
        fit = _fit(method)
        yield f"{method}, 21x3", fit, system(21, 3)
        yield f"{method}, 4095 x 9x4", jax.vmap(fit), system(4095, 9, 4)
        yield f"{method}, its gradient", jax.vmap(_gradient(fit)), system(4095, 9, 4)
        yield f"{method}, a Hessian product", jax.vmap(_hessian_product(fit)), system(4095, 9, 4)
        yield f"{method}, 21001x60", fit, system(21001, 60)
    for name, dtype in [("mask", bool), ("weights", float)]:
        args = [*system(4095, 25, 2), jnp.ones((4095, 25), dtype)]
        yield f"{name}, 4095 x 25x2", jax.vmap(_fit("auto")), args
        yield f"{name}, its gradient", jax.vmap(_gradient(_fit("auto"))), args


def main() -> None:
    print("| lstsq | s | fusions |\n|---|---|---|")
    for label, function, args in _jobs():
        runs = [compile_afresh(function, args) for _ in range(ROUNDS)]
        program, seconds = min(runs, key=lambda run: run[1])
        print(f"| {label} | {seconds:.1f} | {program.as_text().count(' fusion(')} |", flush=True)
