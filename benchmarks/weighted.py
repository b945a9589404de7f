"""Fits with weights or a ridge as people bring them, beside JAX's QR and the normal equations."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

import jaxqr
from benchmarks.jobs import LSTSQ, OURS, Function
from benchmarks.timing import race, share_of_target

QR, NORMAL = "JAX's QR", "normal equations"
_by_qr = LSTSQ.contenders["qr + solve"]


def _by_cholesky(gram: Array, b: Array) -> Array:
    return cho_solve(cho_factor(gram), b)


WEIGHTED = {
    OURS: lambda a, b, w: jaxqr.lstsq(a, b, weights=w).x,
    QR: lambda a, b, w: _by_qr(jnp.sqrt(w)[:, None] * a, jnp.sqrt(w) * b),
    NORMAL: lambda a, b, w: _by_cholesky(a.T * w @ a, a.T @ (w * b)),
}
WIDE_RIDGE = {
    OURS: lambda a, b, ridge: jaxqr.lstsq(a, b, ridge=ridge).x,
    QR: lambda a, b, ridge: _by_qr(jnp.c_[a, jnp.sqrt(ridge) * jnp.eye(len(a))], b)[: -len(a)],
    NORMAL: lambda a, b, ridge: a.T @ _by_cholesky(a @ a.T + ridge * jnp.eye(len(a)), b),
}


def _local_quadratics(rng: np.random.Generator) -> list[np.ndarray]:
    """Twenty scattered points in a disc, with Gaussian weights of width 0.2 of its radius."""
    z = np.sqrt(rng.random((4096, 20))) * np.exp(2j * np.pi * rng.random((4096, 20)))
    p, q = z.real, z.imag
    heights = np.sin(2 * p + q) + 0.1 * rng.standard_normal(p.shape)
    return [np.stack([p**0, p, q, p * p, p * q, q * q], -1), heights, np.exp(-(abs(z / 0.2) ** 2))]


def _with_outliers(rng: np.random.Generator) -> list[np.ndarray]:
    a = np.concatenate([np.ones((2000, 30, 1)), rng.standard_normal((2000, 30, 2))], axis=2)
    return [a, a.sum(2) + 0.1 * rng.standard_t(2, (2000, 30))]


def _few_samples(count: int, rng: np.random.Generator) -> list[np.ndarray]:
    a, b = rng.standard_normal((count, 25, 1600)), rng.standard_normal((count, 25, 5))
    return [a, b, np.full(count, 0.1)]


def _loss(fit: Function, *args: Array) -> Array:
    return (fit(*args) ** 2).sum()


def _gradient(fit: Function, *args: Array) -> Any:
    """The gradient in every argument. That in the weights is taken in their logarithms."""
    *data, last = jax.grad(functools.partial(_loss, fit), (0, 1, 2))(*args)
    return *data, last * args[2]


def _reweighted(fit: Function, a: Array, b: Array) -> Array:
    def step(_: int, x: Array) -> Array:
        return fit(a, b, 1 / jnp.maximum(abs(b - a @ x), 1e-4))

    return jax.lax.fori_loop(0, 20, step, jnp.zeros_like(a[0]))


def _curvature(fit: Function, *args: Array) -> Array:
    return jax.hessian(functools.partial(_loss, fit), 2)(*args)


class Job(NamedTuple):
    """Time ``use(fit, *inputs)`` for each of the ``fits``. The ``floor`` is the ratio to reach."""

    name: str
    fits: dict[str, Function]
    use: Function
    inputs: Callable[[np.random.Generator], list[np.ndarray]]
    peer: str
    floor: float


JOBS = [
    Job("local quadratics 4096 x 20x6", WEIGHTED, lambda f, *x: f(*x), _local_quadratics, QR, 4),
    Job("their gradient", WEIGHTED, _gradient, _local_quadratics, QR, 4),
    Job("20 robust steps 2000 x 30x3", WEIGHTED, _reweighted, _with_outliers, QR, 3),
    Job(
        "grad ridge 16 x 25x1600",
        WIDE_RIDGE,
        _gradient,
        functools.partial(_few_samples, 16),
        NORMAL,
        0.4,
    ),
    Job(
        "its curvature in the ridge",
        WIDE_RIDGE,
        _curvature,
        functools.partial(_few_samples, 1),
        NORMAL,
        0.1,
    ),
]


def _error(found: Any, expected: Any) -> float:
    """The 99th percentile over the batch of the relative error, in the worst of the results."""

    def of_one(x: Array, y: Array) -> float:
        x, y = (np.reshape(z, (len(z), -1)) for z in map(np.float64, (x, y)))
        errors = np.linalg.norm(x - y, axis=1) / np.linalg.norm(y, axis=1)
        return np.quantile(np.nan_to_num(errors, nan=np.inf), 0.99, method="higher")

    return max(jax.tree.leaves(jax.tree.map(of_one, found, expected)))


def main(pattern: str, dtypes: list[str]) -> None:
    print(
        "| job | dtype | routine | ms | error | first call s | ratio | floor |\n" + "|---" * 8 + "|"
    )
    for dtype in dtypes:
        share = share_of_target(dtype)
        for job in (job for job in JOBS if re.search(pattern, job.name)):
            inputs = [x.astype(dtype) for x in job.inputs(np.random.default_rng(0))]
            programs = {k: jax.vmap(functools.partial(job.use, fit)) for k, fit in job.fits.items()}
            with jax.enable_x64(dtype == "float64"):
                found = race(programs, list(map(jnp.asarray, inputs)))
            with jax.enable_x64(True):  # so in float64 the errors are differences from JAX's QR
                expected = jax.device_get(jax.jit(programs[QR])(*map(np.float64, inputs)))
            ratio, floor = found[job.peer].seconds / found[OURS].seconds, job.floor * share
            verdict = f"{ratio:.2f} | {floor:g}{'' if ratio >= floor else ' missed'}"
            for name, m in found.items():
                print(
                    f"| {job.name} | {dtype} | {name} | {m.seconds * 1e3:.3g} "
                    f"| {_error(m.result, expected):.0e} | {m.first_call:.1f} "
                    f"| {verdict if name == job.peer else '|'} |",
                    flush=True,
                )
