"""`nnls` and `bounds` on a batch in float64, beside loops over SciPy's, and Optax and qpax."""

import functools
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import qpax
import scipy.optimize
from jax import Array

import jaxqr
from benchmarks.jobs import Function
from benchmarks.timing import PAUSE, race

SHAPE = (4096, 32, 8)
BOX = (0.0, 0.5)
LIMIT = 2  # for `bounds`, as a multiple of the time of `nnls`


class Job(NamedTuple):
    """``exact`` solves one problem with SciPy."""

    contenders: dict[str, Function]
    exact: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _by_qpax(a: Array, b: Array, high: float | None) -> Array:
    """Within [0, high]; or without that, x ≥ 0 with Σx = 1."""
    n, sums = a.shape[1], int(high is None)
    g, h = -jnp.eye(n), jnp.zeros(n)
    if high is not None:
        g, h = jnp.r_[g, -g], jnp.r_[h, h + high]
    return qpax.solve_qp(a.T @ a, -a.T @ b, jnp.ones((sums, n)), jnp.ones(sums), g, h)[0]


def _on_the_simplex(a: Array, b: Array) -> Array:
    sum_to_one = jnp.ones((1, a.shape[1])), jnp.ones(1)
    return jaxqr.lstsq(a, b, bounds=(0, None), constraints=sum_to_one).x


def _simplex_by_scipy(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where Σx = 1, the residual is (A − b 1ᵀ) x. That is homogeneous, so only the ray matters."""
    rows = np.vstack([a - b[:, None], np.ones(a.shape[1])])
    x = scipy.optimize.nnls(rows, np.eye(len(rows))[-1])[0]
    return x / x.sum()


def _nnls(a: Array, b: Array) -> Array:
    return jaxqr.nnls(a, b).x


JOBS = {
    "x ≥ 0": Job(
        {"jaxqr.nnls": _nnls}
        | {f"optax.nnls, {i} steps": functools.partial(optax.nnls, iters=i) for i in (30, 300)},
        lambda a, b: scipy.optimize.nnls(a, b)[0],
    ),
    f"0 ≤ x ≤ {BOX[1]}": Job(
        {
            "jaxqr.lstsq": lambda a, b: jaxqr.lstsq(a, b, bounds=BOX).x,
            "qpax": functools.partial(_by_qpax, high=BOX[1]),
        },
        lambda a, b: scipy.optimize.lsq_linear(a, b, BOX, "bvls").x,
    ),
    "x ≥ 0, Σx = 1": Job(
        {"jaxqr.lstsq": _on_the_simplex, "qpax": functools.partial(_by_qpax, high=None)},
        _simplex_by_scipy,
    ),
}


def _problems() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    a, noise = rng.standard_normal(SHAPE), rng.standard_normal(SHAPE[:2])
    amounts = np.maximum(rng.standard_normal((SHAPE[0], 1, SHAPE[2])), 0) / 3
    return {"Gaussian": (a, noise), "mixtures": (abs(a), (abs(a) * amounts).sum(2) + noise / 30)}


def _loop(solve: Function, a: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
    time.sleep(PAUSE)
    start = time.perf_counter()
    found = list(map(solve, a, b))
    return time.perf_counter() - start, np.array(found)


@jax.enable_x64(True)
def main(pattern: str) -> None:
    print(
        "| fit | problems | routine | ms | times as long as nnls | largest error | first call s |"
    )
    print("|---" * 7 + "|")
    for name, job in JOBS.items():
        for kind, (a, b) in _problems().items() if re.search(pattern, name) else ():
            contenders = {
                key: jax.vmap(f) for key, f in ({"jaxqr.nnls": _nnls} | job.contenders).items()
            }
            found = race(contenders, [jnp.asarray(a), jnp.asarray(b)], rounds=9)
            unit = found["jaxqr.nnls"].seconds
            seconds, expected = min((_loop(job.exact, a, b) for _ in range(2)), key=lambda y: y[0])
            for routine in job.contenders:
                m = found[routine]
                missed = " **missed**" * (routine == "jaxqr.lstsq" and m.seconds > LIMIT * unit)
                cells = f"{m.seconds * 1e3:.3g} | {m.seconds / unit:.2f}{missed}"
                error = abs(m.result - expected).max()
                print(
                    f"| {name} | {kind} | {routine} | {cells} | {error:.0e} | {m.first_call:.1f} |"
                )
            cells = f"{seconds * 1e3:.0f} | {seconds / unit:.1f}"
            print(f"| {name} | {kind} | loop over SciPy's | {cells} | | |", flush=True)
