"""jaxqr against its peers on chosen shapes, with the speed each is meant to reach."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.jobs import JOBS, OURS, Job
from benchmarks.timing import ROUNDS, Measurement, race, share_of_target


class Row(NamedTuple):
    """``target`` is the speed-up to reach on a CPU in float32 on JAX 0.12, or else half of it."""

    job: str
    shape: tuple[int, ...]
    target: float

    @property
    def label(self) -> str:
        *batch, m, n = self.shape
        return " ".join([self.job, *(f"{size} x" for size in batch), f"{m}x{n}"])


# The sizes are awkward on purpose: round ones hide copies and partly filled tiles.
ROWS = [
    Row("lstsq", (8191, 3, 3), 14),
    Row("lstsq", (8191, 8, 4), 14),
    Row("lstsq", (8191, 8, 8), 10),
    Row("lstsq", (4093, 31, 3), 3),
    Row("lstsq", (4093, 31, 8), 3.5),
    Row("lstsq", (1021, 61, 16), 1.5),
    Row("lstsq", (1021, 199, 4), 1.5),
    Row("lstsq", (257, 499, 10), 1.5),
    Row("lstsq", (61, 101, 37), 1),
    Row("lstsq", (31, 4999, 3), 1),
    Row("5003 sides lstsq", (199, 8), 0.25),
    Row("grad lstsq", (8191, 8, 4), 12),
    Row("1% singular lstsq", (8191, 8, 4), 10),
    Row("all singular lstsq", (8191, 8, 4), 1),
    Row("qr", (8191, 3, 3), 12),
    Row("grad qr", (8191, 3, 3), 8),
    Row("qr", (8191, 8, 8), 7),
    Row("qr", (4093, 31, 8), 2),
    Row("qr_pivoted", (4093, 8, 8), 2),
    Row("svd", (8191, 3, 3), 12),
    Row("svd", (2053, 8, 8), 2.5),
    Row("eigh", (8191, 3, 3), 15),
    Row("eigvals", (8191, 4, 4), 2.5),
    Row("lstsq", (90001, 15), 2),
    Row("lstsq", (20011, 61), 2.5),
    Row("lstsq", (4093, 509), 1.2),
    Row("lstsq", (1019, 1019), 1),
    Row("grad lstsq", (90001, 15), 2),
    Row("qr", (90001, 15), 2),
    Row("qr", (20011, 61), 2),
    Row("qr", (1021, 1021), 1),
    Row("qr", (61, 127, 63), 1),
    Row("complex qr", (509, 509), 0.7),
    Row("qr_pivoted", (509, 509), 0.5),
    Row("svd", (20011, 31), 1.5),
    Row("svd", (257, 257), 0.5),
    Row("eigh", (509, 509), 0.5),
    Row("ill-conditioned qr", (90001, 15), 0.4),
    Row("ill-conditioned lstsq", (90001, 15), 0.4),
    Row("schur", (257, 257), 0.5),
    Row("solve_triangular", (8191, 4, 4), 8),
    Row("solve_triangular", (8191, 8, 8), 4),
    Row("kernel= qr", (400, 400), 0.8),
    Row("kernel= eigh", (400, 400), 0.8),
    Row("kernel= svd", (400, 400), 0.8),
]


def measure(
    job: Job, shape: tuple[int, ...], dtype: str, rounds: int = ROUNDS
) -> tuple[dict[str, Measurement], int]:
    """Time the contenders and check that they agree. Also returns the bytes of input."""
    inputs, wider = job.inputs(np.random.default_rng(0), shape), np.result_type(dtype, "complex64")
    args = [jnp.asarray(x, wider if np.iscomplexobj(x) else dtype) for x in inputs]
    batched = jax.vmap if len(shape) == 3 else lambda function: function
    found = race({name: batched(f) for name, f in job.contenders.items()}, args, rounds)
    ours, *peers = (np.asarray(batched(job.comparable)(m.result)) for m in found.values())
    # The median, since a large random batch holds a few nearly singular members.
    agrees = all(np.median(abs(ours - peer)) <= 1e-2 * np.mean(abs(peer)) for peer in peers[:1])
    if not agrees or np.isnan(ours).any():
        raise AssertionError(f"jaxqr and its peer disagree on shape {shape}")
    return found, sum(x.nbytes for x in args)


def speedup(found: dict[str, Measurement]) -> float:
    """NaN if no peer runs on this device."""
    peers = [m.seconds for name, m in found.items() if name != OURS]
    return min(peers, default=np.nan) / found[OURS].seconds


def main(pattern: str, dtypes: list[str]) -> None:
    print(
        "| job | dtype | jaxqr ms | peers ms | ratio | target | first call s | peers' s | memory |"
    )
    print("|---" * 9 + "|")
    for dtype in dtypes:
        share = share_of_target(dtype)
        for row in (row for row in ROWS if re.search(pattern, row.label)):
            with jax.enable_x64(dtype == "float64"):
                found, size = measure(JOBS[row.job], row.shape, dtype)
            ours, ratio, target = found[OURS], speedup(found), row.target * share
            peers = ", ".join(f"{k} {m.seconds * 1e3:.3g}" for k, m in found.items() if k != OURS)
            theirs = min((m.first_call for k, m in found.items() if k != OURS), default=np.nan)
            goal = f"{target:g}{'' if ratio >= target else ' missed'}"
            print(
                f"| {row.label} | {dtype} | {ours.seconds * 1e3:.3g} | {peers} | {ratio:.2f} "
                f"| {goal if jax.default_backend() == 'cpu' else ''} "
                f"| {ours.first_call:.1f} | {theirs:.2f} | {ours.temporary_bytes / size:.1f} |",
                flush=True,
            )
