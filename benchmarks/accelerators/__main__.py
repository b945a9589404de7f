"""Print what each job costs beside JAX's routine, and fail if one is over its budget."""

import argparse
import functools
import re
import sys

import jax
import numpy as np

from benchmarks.accelerators import compilers, jobs
from benchmarks.accelerators.counts import Counts, count
from benchmarks.accelerators.jobs import Function, Job


def measure(target: str, job: Job, function: Function, dtype: str) -> tuple[Counts, float]:
    shapes, devices = job.shapes, compilers.devices(target)
    sharding = jax.sharding.make_single_device_sharding(devices[0])
    if job.is_batch:
        function, shapes = jax.vmap(function), [(jobs.BATCH[target], *x) for x in shapes]
    if job.is_sharded:
        mesh = jax.sharding.Mesh(np.array(devices), ("rows",))
        function = functools.partial(function, mesh=mesh)
        sharding = jax.NamedSharding(mesh, jax.P("rows"))
    text, seconds = compilers.compiled_text(function, shapes, dtype, sharding)
    return count(text, job.steps), seconds


def described(target: str, found: Counts) -> str:
    if target == "tpu":
        return f"{found.kilocycles:,.0f}"
    return f"{found.launches:,.0f}, {found.megabytes:,.1f}, {found.waits:.0f}"


def of_peer(target: str, job: Job, dtype: str) -> str:
    try:
        return described(target, measure(target, job, job.peer, dtype)[0]) if job.peer else ""
    except Exception:  # JAX lacks the routine or its derivative there, or asks for a real device
        return "did not compile"


def main() -> None:
    parser = argparse.ArgumentParser(prog="make accelerators", description=__doc__)
    parser.add_argument("rows", nargs="?", default="", help="a regular expression, such as '^svd'")
    parser.add_argument("--targets", nargs="+", choices=["gpu", "tpu"], default=["gpu", "tpu"])
    parser.add_argument("--dtype", choices=["float32", "float64", "complex64"], default="float32")
    parser.add_argument("--budgets", action="store_true", help="only jobs with one, and no peers")
    args, failures = parser.parse_args(), []
    for target in args.targets:
        unit = "thousands of cycles" if target == "tpu" else "launches, MB written, waits"
        print(f"\n| {target.upper()}: {unit} | jaxqr | budget | JAX | compile s |\n{'|---' * 5}|")
        for job in jobs.BUDGETED if args.budgets else jobs.EVERYTHING:
            (m, n), batch = job.shapes[0], f"{jobs.BATCH[target]} x " if job.is_batch else ""
            label = f"{job.name} {batch}{m}x{n}"
            limits = job.budget(target) if args.dtype == "float32" else {}
            if not re.search(args.rows, label) or (args.budgets and not limits):
                continue
            found, seconds = measure(target, job, job.ours, args.dtype)
            over = [name for name, most in limits.items() if getattr(found, name) > most]
            failures += [f"{label} on a {target}: {name}" for name in over]
            peer = "" if args.budgets else of_peer(target, job, args.dtype)
            cells = label, described(target, found), ", ".join(map(str, limits.values())), peer
            print("|", " | ".join(cells), f"| {seconds:.1f} |", flush=True)
    if failures:
        sys.exit("Over budget:\n" + "\n".join(failures))


main()
