"""What `jaxqr.linalg` costs beside `jaxqr.lstsq`, on a batch of 3 by 3 systems."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqr
from benchmarks.jobs import Function
from benchmarks.timing import race

BATCH = 8192
SOLVERS: dict[str, Function] = {
    "jaxqr.lstsq": lambda a, b: jaxqr.lstsq(a, b).x,
    "linalg.lstsq": lambda a, b: jaxqr.linalg.lstsq(a, b)[0],
    "linalg.solve": jaxqr.linalg.solve,
}


def main() -> None:
    rng = np.random.default_rng(0)
    args = [jnp.asarray(rng.standard_normal(s), "float32") for s in [(BATCH, 3, 3), (BATCH, 3)]]
    found = race({name: jax.vmap(f) for name, f in SOLVERS.items()}, args, rounds=9)
    print("| job | ms | times as long | first call s |\n|---|---|---|---|")
    for name, m in found.items():
        ratio = m.seconds / found["jaxqr.lstsq"].seconds
        print(f"| {name} | {m.seconds * 1e3:.3g} | {ratio:.2f} | {m.first_call:.1f} |")
