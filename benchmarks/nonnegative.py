"""`nnls` on a batch in float64, beside a loop over SciPy's and the iteration of Optax."""

import functools
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxqr
from benchmarks.timing import PAUSE, ROUNDS, race

SHAPE = (4096, 32, 8)
ITERATIONS = (30, 300)


def _problems() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    a, noise = rng.standard_normal(SHAPE), rng.standard_normal(SHAPE[:2])
    amounts = np.maximum(rng.standard_normal((SHAPE[0], 1, SHAPE[2])), 0)
    return {"Gaussian": (a, noise), "mixtures": (abs(a), (abs(a) * amounts).sum(2) + noise / 10)}


def _loop(a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    time.sleep(PAUSE)
    start = time.perf_counter()
    found = [scipy.optimize.nnls(*member)[0] for member in zip(a, b, strict=True)]
    return time.perf_counter() - start, np.array(found)


@jax.enable_x64(True)
def main() -> None:
    contenders = {"jaxqr.nnls": jax.vmap(lambda a, b: jaxqr.nnls(a, b).x)}
    for count in ITERATIONS:
        contenders[f"optax.nnls, {count} steps"] = jax.vmap(
            functools.partial(optax.nnls, iters=count)
        )
    print("| problems | routine | ms | times as fast as SciPy | largest error | first call s |")
    print("|---" * 6 + "|")
    for name, (a, b) in _problems().items():
        found = race(contenders, [jnp.asarray(a), jnp.asarray(b)])
        times, (expected, *_) = zip(*(_loop(a, b) for _ in range(ROUNDS)), strict=True)
        seconds = statistics.median(times)
        print(f"| {name} | loop over SciPy's | {seconds * 1e3:.3g} | 1 | | |")
        for routine, m in found.items():
            cells = f"{m.seconds * 1e3:.3g} | {seconds / m.seconds:.2f}"
            error = abs(m.result - expected).max()
            print(
                f"| {name} | {routine} | {cells} | {error:.0e} | {m.first_call:.1f} |", flush=True
            )
