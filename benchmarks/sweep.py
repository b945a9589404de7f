"""Speed-up over the fastest peer across batch sizes and shapes, and for one matrix in a scan."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.jobs import JOBS, OURS
from benchmarks.table import measure, speedup
from benchmarks.timing import Measurement, race

BATCHES = (1, 257, 8191)
SHAPES = [(n, n) for n in (2, 4, 7, 15, 31, 61, 251)]
SHAPES += [(31, 4), (127, 7), (1021, 15), (4, 15)]
SCANNED = [(2, 2), (6, 3), (12, 6), (24, 12)]
MAX_ENTRIES = 1 << 23
SCAN_STEPS = 2000
ROUNDS = 3
NOTICEABLE = 1e-4  # seconds; a shorter call is mostly dispatch

Found = dict[str, Measurement]


def _point(name: str, batch: int, shape: tuple[int, int]) -> Found | None:
    if batch * math.prod(shape) > MAX_ENTRIES:
        return None
    return measure(JOBS[name], shape if batch == 1 else (batch, *shape), "float32", ROUNDS)[0]


def _in_scan(name: str, shape: tuple[int, int]) -> Found:
    """Each step waits for the one before, as in a filter."""

    def scanned(function: Callable[..., Any]) -> Callable[..., Array]:
        def step(carry: Array, args: tuple[Array, ...]) -> tuple[Array, None]:
            results = function(args[0] + carry, *args[1:])
            return 1e-3 * jnp.tanh(abs(jax.tree.leaves(results)[-1]).sum()), None

        return lambda *args: jax.lax.scan(step, jnp.float32(0), args)[0]

    inputs = JOBS[name].inputs(np.random.default_rng(0), (SCAN_STEPS, *shape))
    contenders = {k: scanned(f) for k, f in JOBS[name].contenders.items()}
    return race(contenders, [jnp.asarray(x, "float32") for x in inputs], ROUNDS)


def _cell(found: Found | None) -> str:
    if found is None:
        return ""
    ratio = f"{speedup(found):.2f}"
    return ratio if speedup(found) * found[OURS].seconds > NOTICEABLE else f"({ratio})"


def _plot(grids: dict[str, list[list[Found | None]]], path: str) -> None:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    panels = figure.subplots(len(grids), squeeze=False)[:, 0]
    for axes, (name, grid) in zip(panels, grids.items(), strict=True):
        ratios = np.array([[speedup(found) if found else np.nan for found in row] for row in grid])
        image = axes.imshow(ratios.T, cmap="RdBu", norm=LogNorm(1 / 30, 30), aspect="auto")
        for (i, j), ratio in np.ndenumerate(ratios):
            color = "white" if ratio > 8 else "black"
            axes.text(i, j, _cell(grid[i][j]), ha="center", va="center", color=color, fontsize=9)
        axes.set_xticks(range(len(SHAPES)), [f"{m}×{n}" for m, n in SHAPES], fontsize=8)
        axes.set_yticks(range(len(BATCHES)), map(str, BATCHES))
        axes.set(title=name, ylabel="batch")
    figure.colorbar(image, ax=panels, ticks=[0.1, 1, 10], format="%g", label="times as fast")
    figure.suptitle(f"jaxqr against the fastest JAX peer: float32, JAX {jax.__version__}")
    figure.supxlabel("in brackets: the peer takes under 0.1 ms", fontsize=9)
    figure.savefig(path, dpi=100)


def main(names: list[str], path: str) -> None:
    grids: dict[str, list[list[Found | None]]] = {}
    for name in names:
        print(f"\n| {name} | " + " | ".join(f"batch {b}" for b in BATCHES) + " | first call s |")
        print("|---" * (len(BATCHES) + 2) + "|")
        for shape in SHAPES:
            row = [_point(name, batch, shape) for batch in BATCHES]
            slowest = max(found[OURS].first_call for found in row if found)
            cells = " | ".join(map(_cell, row))
            print(f"| {shape[0]}x{shape[1]} | {cells} | {slowest:.1f} |", flush=True)
            grids.setdefault(name, []).append(row)
        print(f"\n| {name} in a scan | µs per step | ratio |\n|---|---|---|")
        for m, n in SCANNED:
            found = _in_scan(name, (m, n))
            print(f"| {m}x{n} | {found[OURS].seconds / SCAN_STEPS * 1e6:.2f} | {_cell(found)} |")
    _plot(grids, path)
