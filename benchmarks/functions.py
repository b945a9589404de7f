"""`matrix_function` and `polar` on a batch of 3 by 3, beside the decompositions under them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxqr
from benchmarks.jobs import Function, gradient
from benchmarks.timing import race

BATCH = 8191
BASES: dict[str, Function] = {"eigh": jaxqr.eigh, "svd": jaxqr.svd}
FUNCTIONS: dict[str, tuple[str, Function]] = {
    "exp": ("eigh", functools.partial(jaxqr.matrix_function, jnp.exp)),
    "log": ("eigh", functools.partial(jaxqr.matrix_function, jnp.log)),
    "sqrt": ("eigh", functools.partial(jaxqr.matrix_function, jnp.sqrt)),
    "polar": ("svd", jaxqr.polar),
}


def main() -> None:
    a = np.random.default_rng(0).standard_normal((BATCH, 3, 3))
    a = jnp.asarray(a @ a.mT / 3 + np.eye(3), "float32")
    functions = BASES | {name: function for name, (_, function) in FUNCTIONS.items()}
    print("| job | ms | times as long as | first call s |\n|---|---|---|---|")
    for prefix in ("", "grad "):
        contenders: dict[str, Any] = {
            name: jax.vmap(functools.partial(gradient, f) if prefix else f)
            for name, f in functions.items()
        }
        found = race(contenders, [a])
        for name, (base, _) in FUNCTIONS.items():
            m, ratio = found[name], found[name].seconds / found[base].seconds
            cells = f"{m.seconds * 1e3:.3g} | {prefix}{base}: {ratio:.2f} | {m.first_call:.1f}"
            print(f"| {prefix}{name} | {cells} |", flush=True)
