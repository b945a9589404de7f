"""Fit and differentiate one least-squares problem across two processes on this machine.

Each process makes only its own rows. The parent, which takes no part in that, solves the whole
problem on one device and compares. docs/sharding.md says what changes on a cluster.
"""

import argparse
import functools
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

import jaxqr

PROCESSES = 2
TIMEOUT = 120  # seconds


def own_rows(process: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """This process's stretch of a noisy damped wave."""
    t = (process + np.arange(rows) / rows) * 5
    noise = np.random.default_rng(process).standard_normal(rows)
    return t, 1 + 2 * np.exp(-0.3 * t) * np.cos(3 * t) + 0.05 * noise


def solve(lstsq: Callable[..., jaxqr.LstsqResult], t: Array, y: Array) -> dict[str, np.ndarray]:
    """The linear coefficients, and the gradient of the misfit in the damping and the frequency."""

    def loss(parameters: Array, t: Array, y: Array) -> tuple[Array, Array]:
        envelope, angle = jnp.exp(-parameters[0] * t), parameters[1] * t
        waves = [envelope * jnp.cos(angle), envelope * jnp.sin(angle)]
        fit = lstsq(jnp.stack([jnp.ones_like(t), *waves], axis=1), y)
        return fit.residuals / len(t), fit.x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(np.array([0.25, 2.9]), t, y)
    return {"x": np.asarray(x), "the gradient": np.asarray(gradient)}


def work(process: int, rows: int, address: str, output: Path) -> None:
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        initialization_timeout=TIMEOUT,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    t, y = (jax.make_array_from_process_local_data(sharding, x) for x in own_rows(process, rows))
    with jax.set_mesh(mesh):
        found = solve(functools.partial(jaxqr.distributed.lstsq, mesh=mesh, axis_name="rows"), t, y)
    if process == 0:
        print(f"{jax.process_count()} processes, {rows} rows each", flush=True)
        np.savez(output, **found)
    jax.distributed.shutdown()


def launch(rows: int, output: Path) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--rows", str(rows), "--worker", address, str(output)]
    workers = [subprocess.Popen([*command, str(i)]) for i in range(PROCESSES)]
    try:
        if any(worker.wait(TIMEOUT) for worker in workers):
            sys.exit("a worker failed")
    finally:
        for worker in workers:
            worker.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000, help="in each process")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        address, output, process = args.worker
        return work(int(process), args.rows, address, Path(output))

    with tempfile.TemporaryDirectory() as folder:
        launch(args.rows, Path(folder) / "found.npz")
        found = dict(np.load(Path(folder) / "found.npz"))
    t, y = np.concatenate([own_rows(i, args.rows) for i in range(PROCESSES)], axis=1)
    for name, expected in solve(jaxqr.lstsq, t, y).items():
        print(f"{name}: {found[name]}")
        print(f"difference in {name} {abs(found[name] - expected).max():.1e} from one process")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
