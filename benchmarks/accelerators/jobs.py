"""The programs to compile: those with a budget, and then every public function."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import lineax

import jaxqr
import jaxqr.lineax
from benchmarks.jobs import LSTSQ, OURS, QR_PIVOTED, Function

Shape = tuple[int, ...]

# The members of a batch. On a v5e, JAX's own `qr` of the larger batch does not fit in memory.
BATCH = {"gpu": 65521, "tpu": 8191}


class Job(NamedTuple):
    """Our function and JAX's, for one problem with operands of these shapes.

    Attributes:
        steps: How often a loop of unknown length runs: four sweeps, or one check of a result.
        gpu: The most launches that it may take, and then perhaps the most megabytes.
        tpu: The most thousands of cycles.
        is_sharded: Whether its rows are spread over a mesh, which it takes as ``mesh``.
    """

    name: str
    ours: Function
    peer: Function | None
    shapes: tuple[Shape, ...]
    is_batch: bool = True
    steps: int = 4
    gpu: tuple[int, ...] = ()
    tpu: tuple[int, ...] = ()
    is_sharded: bool = False

    def budget(self, target: str) -> dict[str, int]:
        """The limit for each of the `Counts` that has one."""
        names = ("launches", "megabytes") if target == "gpu" else ("kilocycles",)
        return dict(zip(names, getattr(self, target), strict=False))

    def gradient(self) -> "Job":
        """The job for the gradient, in all operands, of the sum of the squares of all results."""

        def of(function: Function) -> Function:
            def loss(*args: Any, **keywords: Any) -> jax.Array:
                results = jax.tree.leaves(function(*args, **keywords))
                return sum((y * y.conj()).real.sum() for y in results if y.dtype.kind in "fc")

            return jax.grad(loss, tuple(range(len(self.shapes))))

        ours, peer = of(self.ours), self.peer and of(self.peer)
        return self._replace(name=f"grad {self.name}", ours=ours, peer=peer, gpu=(), tpu=())


def _same(name: str, *shapes: Shape, **fields: Any) -> Job:
    """A function that JAX has under the same name, if at all."""
    peer = getattr(jnp.linalg, name, None) or getattr(jsl, name, None)
    return Job(name, getattr(jaxqr, name), peer, shapes, **fields)


def _fit(m: int, n: int, **fields: Any) -> Job:
    """The peer is JAX's `qr` and a triangular solve, which is far cheaper than its `lstsq`."""
    ours, peer = LSTSQ.contenders[OURS], LSTSQ.contenders["qr + solve"]
    return Job("lstsq", ours, peer, ((m, n), (m,)), **fields)


def _by_lineax(solver: Any, a: jax.Array, b: jax.Array) -> jax.Array:
    return lineax.linear_solve(lineax.MatrixLinearOperator(a), b, solver, throw=False).value


def _after_qr(function: Function, *arguments: Any) -> Function:
    return lambda a, *others: function(*jaxqr.qr(a), *others, *arguments)


def _factored(function: Function) -> Function:
    return lambda a, b: function(jaxqr.qr_factor(a), b)


def _sharded(name: str, *shapes: Shape) -> Job:
    ours = functools.partial(getattr(jaxqr.distributed, name), axis_name="rows")
    return Job(f"distributed.{name}", ours, None, shapes, False, steps=1, is_sharded=True)


SQUARE, TALL, LARGE = (3, 3), (5, 3), (1021, 1021)

BUDGETED = [
    _same("qr", SQUARE, gpu=(4, 12), tpu=(60,)),
    _fit(8, 4, gpu=(8, 6), tpu=(150,)),
    _fit(8, 4).gradient()._replace(gpu=(16, 36), tpu=(270,)),
    _same("eigh", SQUARE, gpu=(25, 30), tpu=(140,)),
    _same("svd", SQUARE, gpu=(25, 60), tpu=(400,)),
    _same("qr", (8, 4), is_batch=False, gpu=(8,)),
    _same("qr", LARGE, is_batch=False, gpu=(8 * LARGE[1],)),
]

OTHER_SHAPES = [
    _same("qr", (8, 4)),
    _same("svd", (8, 4)),
    _same("qr", (8, 8)),
    _fit(32, 8),
    _fit(100003, 16, is_batch=False, steps=1),
    _fit(*LARGE, is_batch=False),
    _same("eigh", (509, 509), is_batch=False),
    _same("svd", (257, 257), is_batch=False),
]

FUNCTIONS = [
    *(_same(name, TALL) for name in ("qr", "qr_factor", "pinv", "covariance", "svdvals")),
    *(_same(name, SQUARE) for name in ("lq", "svd", "polar", "eigh", "eigvalsh", "balance")),
    *(_same(name, SQUARE) for name in ("eig", "eigvals", "schur", "hessenberg", "qr_iteration")),
    *(_same(name, TALL, (5,)) for name in ("nnls", "project", "diagnostics")),
    _fit(*TALL),
    *(_same(name, SQUARE, (1, 3)) for name in ("append_rows", "remove_rows")),
    _same("solve_triangular", SQUARE, (3,)),
    Job("qr_pivoted", jaxqr.qr_pivoted, QR_PIVOTED.contenders["jax.scipy.linalg.qr"], (TALL,)),
    Job(
        "bounds",
        lambda a, b: jaxqr.lstsq(a, b, bounds=(0, 1), constraints=(a[:1], b[:1])),
        None,
        (TALL, (5,)),
    ),
    Job("low_rank", lambda a: jaxqr.low_rank(a, 2), None, (TALL,)),
    Job("eigh(a, b)", jaxqr.eigh, None, (SQUARE, SQUARE)),
    Job("qr_banded", lambda a: jaxqr.qr_banded(a, 1), None, (SQUARE,)),
    Job("apply_q", _factored(jaxqr.apply_q), None, (TALL, (5,))),
    Job("qr_solve", _factored(jaxqr.qr_solve), None, (TALL, (5,))),
    Job("qr_update", _after_qr(jaxqr.qr_update), None, (TALL, (5,), (3,))),
    Job("qr_insert", _after_qr(jaxqr.qr_insert, 1), None, (TALL, (3,))),
    Job("qr_delete", _after_qr(jaxqr.qr_delete, 1), None, (TALL,)),
    Job("matrix_function", functools.partial(jaxqr.matrix_function, jnp.exp), None, (SQUARE,)),
    Job("linalg.solve", jaxqr.linalg.solve, jnp.linalg.solve, (SQUARE, (3,))),
    Job("linalg.inv", jaxqr.linalg.inv, jnp.linalg.inv, (SQUARE,)),
    Job(
        "linalg.matrix_rank",
        lambda a: a * jaxqr.linalg.matrix_rank(a),
        lambda a: a * jnp.linalg.matrix_rank(a),
        (SQUARE,),
    ),
    Job(
        "lineax.Solver",
        functools.partial(_by_lineax, jaxqr.lineax.Solver()),
        functools.partial(_by_lineax, lineax.QR()),
        (TALL, (5,)),
    ),
    _sharded("qr", (100_000, 16)),
    _sharded("lstsq", (100_000, 16), (100_000,)),
]

EVERYTHING = BUDGETED + OTHER_SHAPES + [x for job in FUNCTIONS for x in (job, job.gradient())]
