"""What is timed: each job's input, jaxqr's call, and the calls of its peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax import Array

import jaxqr

Function = Callable[..., Any]
OURS = "jaxqr"


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [rng.standard_normal(shape)]


def _system(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    return [rng.standard_normal(shape), rng.standard_normal(shape[:-1])]


class Job(NamedTuple):
    """``comparable`` maps one result to an array that all contenders should agree on."""

    contenders: dict[str, Function]
    inputs: Callable[[np.random.Generator, tuple[int, ...]], list[np.ndarray]] = _gaussian
    comparable: Function = lambda result: result


def _qr_then_solve(a: Array, b: Array) -> Array:
    if a.shape[0] < a.shape[1]:
        q, r = jnp.linalg.qr(a.T)
        return q @ jax.scipy.linalg.solve_triangular(r.T, b, lower=True)
    q, r = jnp.linalg.qr(a)
    return jax.scipy.linalg.solve_triangular(r, q.T @ b)


def _lineax(a: Array, b: Array) -> Array:
    return lineax.linear_solve(lineax.MatrixLinearOperator(a), b, lineax.QR(), throw=False).value


def gradient(function: Function, *args: Array) -> Any:
    """Of a loss that reads every result and ignores their signs."""

    def loss(args: tuple[Array, ...]) -> Array:
        return sum(jnp.abs(y).sum() for y in jax.tree.leaves(function(*args)))

    return jax.grad(loss)(args)


def _gradient(job: Job) -> Job:
    contenders = {name: functools.partial(gradient, f) for name, f in job.contenders.items()}
    return Job(contenders, job.inputs, lambda gradients: gradients[0])


QR = Job({OURS: jaxqr.qr, "jnp.linalg.qr": jnp.linalg.qr}, comparable=lambda qr: abs(qr[1]))
LSTSQ = Job(
    {
        OURS: lambda a, b: jaxqr.lstsq(a, b).x,
        "qr + solve": _qr_then_solve,
        "lineax.QR": _lineax,
    },
    _system,
)

EIGH = Job({OURS: jaxqr.eigh, "jnp.linalg.eigh": jnp.linalg.eigh}, comparable=lambda eig: eig[0])
EIGVALS = Job(
    {OURS: jaxqr.eigvals, "jnp.linalg.eigvals": jnp.linalg.eigvals},
    comparable=lambda values: jnp.sort(abs(values)),
)
SCHUR = Job(
    {OURS: jaxqr.schur, "jax.scipy.linalg.schur": jax.scipy.linalg.schur},
    comparable=lambda schur: jnp.sort(schur[0].diagonal()),
)
SVD = Job(
    {OURS: jaxqr.svd, "jnp.linalg.svd": functools.partial(jnp.linalg.svd, full_matrices=False)},
    comparable=lambda svd: svd[1],
)

QR_PIVOTED = Job(
    {
        OURS: jaxqr.qr_pivoted,
        "jax.scipy.linalg.qr": functools.partial(
            jax.scipy.linalg.qr, mode="economic", pivoting=True
        ),
    },
    comparable=lambda qr: abs(qr[1]),
)


def _singular(period: int) -> Job:
    """Least squares where one member in ``period`` has a repeated column."""

    def inputs(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
        a, b = _system(rng, shape)
        a[::period, :, -1] = a[::period, :, 0]
        return [a, b]

    peer = {"jnp.linalg.lstsq": lambda a, b: jnp.linalg.lstsq(a, b)[0]}
    return Job({OURS: LSTSQ.contenders[OURS], **peer}, inputs)


def _ill_conditioned(job: Job) -> Job:
    """The same job with κ = 10⁴, for which one Gram matrix is not enough in float32."""

    def inputs(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
        a, *rest = job.inputs(rng, shape)
        n = shape[-1]
        a = a * np.geomspace(1, 1e-4, n) @ np.linalg.qr(rng.standard_normal((n, n)))[0]
        return [a, *(a.sum(-1) for _ in rest)]

    return job._replace(inputs=inputs)


def _with_sides(count: int) -> Job:
    """One matrix, with a fit mapped over so many right-hand sides."""

    def inputs(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [rng.standard_normal(shape), rng.standard_normal((count, shape[0]))]

    return Job({name: jax.vmap(f, (None, 0)) for name, f in LSTSQ.contenders.items()}, inputs)


def _triangular(rng: np.random.Generator, shape: tuple[int, ...]) -> list[np.ndarray]:
    a, b = _system(rng, shape)
    return [np.triu(a) + shape[-1] * np.eye(shape[-1]), b]


def _with_kernel(job: Job, function: Function, kernel: Function) -> Job:
    """The same job with JAX's own routine passed as ``kernel``."""
    return job._replace(
        contenders=job.contenders | {OURS: functools.partial(function, kernel=kernel)}
    )


JOBS = {
    "solve_triangular": Job(
        {OURS: jaxqr.solve_triangular, "jax.scipy.linalg": jax.scipy.linalg.solve_triangular},
        _triangular,
    ),
    "kernel= qr": _with_kernel(QR, jaxqr.qr, jnp.linalg.qr),
    "kernel= eigh": _with_kernel(EIGH, jaxqr.eigh, jnp.linalg.eigh),
    "kernel= svd": _with_kernel(SVD, jaxqr.svd, jnp.linalg.svd),
    "ill-conditioned qr": _ill_conditioned(QR),
    "ill-conditioned lstsq": _ill_conditioned(LSTSQ),
    "eigh": EIGH,
    "eigvals": EIGVALS,
    "schur": SCHUR,
    "svd": SVD,
    "qr": QR,
    "complex qr": QR._replace(inputs=lambda rng, shape: [_gaussian(rng, (*shape, 2))[0] @ [1, 1j]]),
    "qr_pivoted": QR_PIVOTED,
    "1% singular lstsq": _singular(100),
    "all singular lstsq": _singular(1),
    "lstsq": LSTSQ,
    "5003 sides lstsq": _with_sides(5003),
    "grad qr": _gradient(QR),
    "grad lstsq": _gradient(LSTSQ),
}
