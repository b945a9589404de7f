"""What `jaxqr.linalg` costs: on a batch, on ill-conditioned systems, and outside `jit`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqr
from benchmarks.jobs import Function
from benchmarks.timing import medians, race, share_of_target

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


def _kernel_matrix(condition: float) -> np.ndarray:
    """Gaussians at 300 even points, with the nugget that gives this condition number."""
    a = np.exp(-(np.subtract.outer(range(300), range(300)) ** 2) / 450)
    return a + np.linalg.norm(a, 2) / condition * np.eye(300)


def _stencils(rng: np.random.Generator) -> list[np.ndarray]:
    """The weights of a Laplacian on 15 scattered points, by cubic splines and all quadratics."""
    z = np.sqrt(rng.random((10_000, 15))) * np.exp(2j * np.pi * rng.random((10_000, 15)))
    z[:, 0] = 0
    p, q, a = z.real, z.imag, np.zeros((10_000, 21, 21))
    a[:, :15, :15] = abs(z[:, None] - z[..., None]) ** 3
    a[:, 15:, :15] = np.stack([p**0, p, q, p * p, p * q, q * q], 1)
    a[:, :15, 15:] = a[:, 15:, :15].mT
    return [a, np.c_[9 * abs(z), np.tile([0, 0, 0, 2, 0, 2], (10_000, 1))]]


def _ill_conditioned(rng: np.random.Generator, dtype: str) -> None:
    solve, share = jaxqr.linalg.solve, share_of_target(dtype)

    def show(name: str, ours: float, peer: str, theirs: float, floor: float) -> None:
        verdict = f"{floor * share:.2g}{'' if theirs / ours >= floor * share else ' missed'}"
        print(f"| {name} | {dtype} | {ours * 1e3:.3g} | {peer} | {theirs / ours:.2f} | {verdict} |")

    b = np.sin(np.arange(300) / 30) + 0.02 * rng.standard_normal(300)
    args = [jnp.asarray(x, dtype) for x in (_kernel_matrix(4e5), _kernel_matrix(400), b)]
    hard, easy = medians([lambda a, _, b: solve(a, b), lambda _, a, b: solve(a, b)], args, rounds=9)
    show("kernel matrix 300x300, κ = 4e5", hard, "ours at κ = 400", easy, 0.33)
    contenders = {"ours": jax.vmap(solve), "JAX": jax.vmap(jnp.linalg.solve)}
    found = race(contenders, [jnp.asarray(x, dtype) for x in _stencils(rng)])
    ours, theirs = (m.seconds for m in found.values())
    show("spline stencils 10000 x 21x21", ours, "jnp.linalg.solve", theirs, 1.3)


def main() -> None:
    rng = np.random.default_rng(0)
    _on_a_batch(rng)
    print("\n| linalg.solve | dtype | ms | peer | ratio | floor |\n" + "|---" * 6 + "|")
    for dtype in "float32", "float64":
        with jax.enable_x64(dtype == "float64"):
            _ill_conditioned(rng, dtype)
    print()
    _outside_jit(rng)
