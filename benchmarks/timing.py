"""Timing on a noisy machine: contenders take turns, and medians are compared."""

import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

ROUNDS = 5
SECONDS_PER_TURN = 0.04
PAUSE = 0.12  # BLAS threads keep spinning for about 0.1 s after a call


class Measurement(NamedTuple):
    """``first_call`` is the CPU time, over all cores, to trace, lower and compile."""

    seconds: float
    first_call: float
    temporary_bytes: int
    result: Any


def _turn(program: Callable[..., Any], args: Sequence[Any]) -> float:
    time.sleep(PAUSE)
    times: list[float] = []
    while len(times) < 2 or sum(times) < SECONDS_PER_TURN:
        start = time.perf_counter()
        jax.block_until_ready(program(*args))
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])  # the first call wakes the threads and fills the caches


def medians(
    programs: Sequence[Callable[..., Any]], args: Sequence[Any], rounds: int
) -> list[float]:
    """The seconds that each program takes, when they take turns."""
    turns = [[_turn(program, args) for program in programs] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def compile_afresh(function: Callable[..., Any], args: Sequence[Any]) -> tuple[Any, float]:
    """The compiled program, and the CPU time to trace, lower and compile it from a cold cache."""
    jax.clear_caches()
    time.sleep(PAUSE)
    start = time.process_time()
    program = jax.jit(function).lower(*args).compile()
    return program, time.process_time() - start


def race(
    contenders: dict[str, Callable[..., Any]], args: Sequence[Any], rounds: int = ROUNDS
) -> dict[str, Measurement]:
    """Compile each contender from a cold cache, then time them in turn.

    The first has to run. Any other is left out if this device lacks it, or the memory for it.
    """
    programs, found = {}, {}
    for name, function in contenders.items():
        try:
            program, first_call = compile_afresh(function, args)
            result = jax.block_until_ready(program(*args))
        except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
            if not found:
                raise
            print(f"{name} cannot run here: {str(error)[:80]}", file=sys.stderr)
            continue
        programs[name] = program
        found[name] = (first_call, program.memory_analysis().temp_size_in_bytes, result)
    seconds = medians(list(programs.values()), args, rounds)
    return {name: Measurement(s, *found[name]) for name, s in zip(found, seconds, strict=True)}


def share_of_target(dtype: str) -> float:
    """A target holds in full for float32 from JAX 0.12 on. Elsewhere half of it will do."""
    return 1 if dtype == "float32" and jax.__version_info__ >= (0, 12) else 0.5
