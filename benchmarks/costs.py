"""What `diagnostics`, a penalty, `low_rank` and `eigh(a, b)` cost beside their simpler kin."""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxqr
from benchmarks.jobs import Function
from benchmarks.timing import race

Shape = tuple[int, ...]
FITS = [(8191, 8, 4), (4096, 20, 6), (2000, 50)]


class Job(NamedTuple):
    """``ours`` may take at most ``limit`` times as long as the first of the ``others``."""

    ours: Function
    others: dict[str, Function]
    limit: float
    data: Callable[[np.random.Generator, Shape], list[np.ndarray]]
    shapes: list[Shape] = FITS


def _fit(rng: np.random.Generator, shape: Shape) -> list[np.ndarray]:
    return [rng.standard_normal(shape), rng.standard_normal(shape[:-1])]


def _kernel_fit(rng: np.random.Generator, shape: Shape) -> list[np.ndarray]:
    """Correlated columns in uneven units, and Gaussian weights."""
    a, b = _fit(rng, shape)
    a = (a + 2 * a[..., :1]) * np.geomspace(1, 1e3, shape[-1])
    return [a, b, np.exp(-4 * rng.random(b.shape) ** 2)]


def _pencil(rng: np.random.Generator, shape: Shape) -> list[np.ndarray]:
    a, root = rng.standard_normal((2, *shape))
    return [a + a.mT, root @ root.mT / shape[-1] + np.eye(shape[-1]) / 10]


def _differences(a: Array) -> Array:
    return jnp.diff(jnp.eye(a.shape[1], dtype=a.dtype), axis=0)


def _stacked(a: Array, b: Array, w: Array) -> Array:
    rows = _differences(a)
    weights = jnp.r_[jnp.full(len(rows), 0.1, w.dtype), w]
    return jaxqr.lstsq(jnp.r_[rows, a], jnp.pad(b, (len(rows), 0)), weights=weights).x


def _stacked_and_scaled(a: Array, b: Array, w: Array) -> Array:
    rows, roots = 0.1**0.5 * _differences(a), jnp.sqrt(w)
    return jaxqr.lstsq(jnp.r_[rows, roots[:, None] * a], jnp.pad(roots * b, (len(rows), 0))).x


def _pencil_by_jax(a: Array, b: Array) -> tuple[Array, Array]:
    """What `jax.scipy.linalg.eigh(a, b)` does from JAX 0.12 on."""
    if jax.__version_info__ >= (0, 12):
        return jax.scipy.linalg.eigh(a, b)
    low = jnp.linalg.cholesky(b)
    half = solve_triangular(low, a, lower=True)
    values, w = jnp.linalg.eigh(solve_triangular(low, half.T, lower=True))
    return values, solve_triangular(low.T, w)


JOBS = {
    "diagnostics": Job(jaxqr.diagnostics, {"lstsq": jaxqr.lstsq}, 2, _fit),
    "diagnostics, weighted": Job(
        lambda a, b, w: jaxqr.diagnostics(a, b, weights=w),
        {"lstsq": lambda a, b, w: jaxqr.lstsq(a, b, weights=w)},
        2,
        _kernel_fit,
    ),
    "diagnostics, x alone": Job(
        lambda a, b: jaxqr.diagnostics(a, b).x, {"lstsq": lambda a, b: jaxqr.lstsq(a, b).x}, 2, _fit
    ),
    "penalty": Job(
        lambda a, b, w: jaxqr.lstsq(a, b, weights=w, ridge=0.1, penalty=_differences(a)).x,
        {"stacked": _stacked, "stacked and scaled": _stacked_and_scaled},
        1.2,
        _kernel_fit,
    ),
    "low_rank": Job(
        lambda a: jaxqr.low_rank(a, a.shape[1] // 2),
        {"svd": jaxqr.svd},
        1.3,
        lambda rng, shape: _kernel_fit(rng, shape)[:1],
        [(8191, 3, 3), *FITS],
    ),
    "eigh(a, b)": Job(
        jaxqr.eigh,
        {"eigh": lambda a, b: jaxqr.eigh(a), "JAX's": _pencil_by_jax},
        2,
        _pencil,
        [(8191, 2, 2), (8191, 3, 3), (4096, 6, 6), (1000, 12, 12), (50, 50)],
    ),
}


def main(pattern: str) -> None:
    print("| job | shape | ms | times as long as | limit | first call s |\n" + "|---" * 6 + "|")
    for name, job in JOBS.items():
        for shape in job.shapes if re.search(pattern, name) else ():
            contenders = {name: job.ours} | job.others
            if len(shape) == 3:
                contenders = {key: jax.vmap(f) for key, f in contenders.items()}
            data = job.data(np.random.default_rng(0), shape)
            found = race(contenders, [jnp.asarray(x, "float32") for x in data], rounds=9)
            ours = found.pop(name)
            ratios = {key: ours.seconds / m.seconds for key, m in found.items()}
            missed = " **missed**" * (next(iter(ratios.values())) > job.limit)
            cells = [
                name,
                "×".join(map(str, shape)),
                f"{ours.seconds * 1e3:.3g}",
                "; ".join(f"{key}: {ratio:.2f}" for key, ratio in ratios.items()),
                f"{job.limit}{missed}",
                f"{ours.first_call:.1f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
