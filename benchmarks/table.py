"""jaxqr against its peers on chosen shapes, with the speed each is meant to reach."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jobs import JOBS, OURS, Job
from benchmarks.timing import ROUNDS, Measurement, race


class Row(NamedTuple):
    """``target`` is the speed-up to reach in float32 on JAX 0.12, and half of it elsewhere."""

    job: str
    shape: tuple[int, ...]
    target: float

    @property
    def label(self) -> str:
        *batch, m, n = self.shape
        return " ".join([self.job, *(f"{size} x" for size in batch), f"{m}x{n}"])


ROWS = [
    Row("lstsq", (8192, 3, 3), 10),
    Row("lstsq", (8192, 8, 4), 6),
    Row("lstsq", (8192, 8, 8), 4),
    Row("lstsq", (4096, 32, 8), 1.5),
    Row("lstsq", (1024, 64, 16), 1),
    Row("lstsq", (100000, 16), 2),
    Row("lstsq", (20000, 64), 2),
    Row("lstsq", (4096, 512), 1),
    Row("grad lstsq", (8192, 8, 4), 6),
    Row("grad lstsq", (100000, 16), 2),
    Row("qr", (8192, 3, 3), 8),
    Row("grad qr", (8192, 3, 3), 8),
    Row("qr", (8192, 8, 8), 3),
    Row("qr", (4096, 32, 8), 1.5),
    Row("qr", (100000, 16), 2),
    Row("qr", (20000, 64), 2),
    Row("qr", (1024, 1024), 1),
    Row("ill-conditioned qr", (100000, 16), 0.5),
    Row("ill-conditioned lstsq", (100000, 16), 0.5),
    Row("eigh", (8192, 3, 3), 8),
    Row("eigvals", (8192, 4, 4), 2),
    Row("schur", (256, 256), 0.3),
]


def measure(
    job: Job, shape: tuple[int, ...], dtype: str, rounds: int = ROUNDS
) -> tuple[dict[str, Measurement], int]:
    """Time the contenders and check that they agree. Also returns the bytes of input."""
    args = [jnp.asarray(x, dtype) for x in job.inputs(np.random.default_rng(0), shape)]
    batched = jax.vmap if len(shape) == 3 else lambda function: function
    found = race({name: batched(f) for name, f in job.contenders.items()}, args, rounds)
    ours, peer, *_ = (np.asarray(batched(job.comparable)(m.result)) for m in found.values())
    # The median, since a large random batch holds a few nearly singular members.
    if not np.median(abs(ours - peer)) <= 1e-2 * np.mean(abs(peer)) or np.isnan(ours).any():
        raise AssertionError(f"jaxqr and its peer disagree on shape {shape}")
    return found, sum(x.nbytes for x in args)


def speedup(found: dict[str, Measurement]) -> float:
    return min(m.seconds for name, m in found.items() if name != OURS) / found[OURS].seconds


def main(pattern: str, dtypes: list[str]) -> None:
    print("| job | dtype | jaxqr ms | peers ms | ratio | target | first call s | memory / input |")
    print("|---|---|---|---|---|---|---|---|")
    for dtype in dtypes:
        full = dtype == "float32" and jax.__version_info__ >= (0, 12)
        for row in (row for row in ROWS if re.search(pattern, row.label)):
            with jax.enable_x64(dtype == "float64"):
                found, size = measure(JOBS[row.job], row.shape, dtype)
            ours, ratio, target = found[OURS], speedup(found), row.target / (1 if full else 2)
            peers = ", ".join(f"{k} {m.seconds * 1e3:.3g}" for k, m in found.items() if k != OURS)
            print(
                f"| {row.label} | {dtype} | {ours.seconds * 1e3:.3g} | {peers} | {ratio:.2f} "
                f"| {target:g}{'' if ratio >= target else ' missed'} "
                f"| {ours.first_call:.1f} | {ours.temporary_bytes / size:.1f} |",
                flush=True,
            )
