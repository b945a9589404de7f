"""What `jaxqr.linalg` costs: beside `jaxqr.lstsq` on a batch, and beside JAX outside `jit`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqr
from benchmarks.jobs import Function
from benchmarks.timing import medians, race

BATCH = 8192
SOLVERS: dict[str, Function] = {
    "jaxqr.lstsq": lambda a, b: jaxqr.lstsq(a, b).x,
    "linalg.lstsq": lambda a, b: jaxqr.linalg.lstsq(a, b)[0],
    "linalg.solve": jaxqr.linalg.solve,
}


def _on_a_batch(rng: np.random.Generator) -> None:
    args = [jnp.asarray(rng.standard_normal(s), "float32") for s in [(BATCH, 3, 3), (BATCH, 3)]]
    found = race({name: jax.vmap(f) for name, f in SOLVERS.items()}, args, rounds=9)
    print("| job | ms | times as long | first call s |\n|---|---|---|---|")
    for name, m in found.items():
        ratio = m.seconds / found["jaxqr.lstsq"].seconds
        print(f"| {name} | {m.seconds * 1e3:.3g} | {ratio:.2f} | {m.first_call:.1f} |")


def _outside_jit(rng: np.random.Generator) -> None:
    a, b = (jnp.asarray(rng.standard_normal(s), "float32") for s in [(6, 6), (6,)])
    print("| one 6x6, outside jit | jnp.linalg µs | linalg: times as long | jaxqr's own name |")
    print("|---" * 4 + "|")
    for name in ("solve", "inv", "lstsq", "pinv", "qr", "svd", "eigh", "eig"):
        modules = [m for m in (jnp.linalg, jaxqr.linalg, jaxqr) if hasattr(m, name)]
        args = [a, b] if name in ("solve", "lstsq") else [a]
        theirs, *ours = medians([getattr(m, name) for m in modules], args, rounds=9)
        print(f"| {name} | {theirs * 1e6:.0f} |", *(f"{t / theirs:.1f} |" for t in ours))


def main() -> None:
    rng = np.random.default_rng(0)
    _on_a_batch(rng)
    print()
    _outside_jit(rng)
