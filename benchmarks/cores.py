"""A batch of small fits on one CPU device, and sharded over a device for each core."""

import jax
import numpy as np

import jaxqr
from benchmarks.jobs import JOBS, OURS
from benchmarks.timing import medians

FUNCTIONS = {
    **{name: JOBS[name].contenders[OURS] for name in ("lstsq", "grad lstsq")},
    "svd": lambda a, b: jaxqr.svd(a),
}


def main() -> None:
    rng, count = np.random.default_rng(0), 8192 * jax.device_count()
    args = [rng.standard_normal(shape, "float32") for shape in [(count, 20, 6), (count, 20)]]
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    places = jax.devices()[0], jax.NamedSharding(mesh, jax.P("batch"))
    whole, sharded = (jax.device_put(args, place) for place in places)
    print(f"| job | one device, ms | {mesh.size} devices, ms | ratio |\n|---|---|---|---|")
    for name, job in FUNCTIONS.items():
        alone = jax.jit(jax.vmap(job)).lower(*whole).compile()
        with jax.set_mesh(mesh):
            split = jax.jit(jax.vmap(job)).lower(*sharded).compile()
        runs = [lambda f=alone: f(*whole), lambda f=split: f(*sharded)]
        one, many = medians(runs, [], rounds=9)
        print(f"| {name} {count} x 20x6 | {one * 1e3:.3g} | {many * 1e3:.3g} | {one / many:.2f} |")
