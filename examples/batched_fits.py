"""Fit thousands of two-exponential decay curves at once, by variable projection.

Levenberg-Marquardt searches for the two rates of each curve. The amplitudes come from a linear
solve inside its residual, which it differentiates in forward mode; `jax.vmap` runs all the fits.
jaxqr takes the place of both that solve and the one in each step of the search.
"""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

import jaxqr

TIMES = np.linspace(0, 5, 32)
NOISE = 0.002
SOLVERS = {
    "jaxqr": (jaxqr.lstsq, jaxqr.lineax.Solver("qr")),  # damping gives each step full rank
    "JAX and Lineax": (jnp.linalg.lstsq, lineax.QR()),
}


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rates = rng.uniform([0.3, 2.5], [0.8, 5.0], (count, 2))
    amplitudes = rng.uniform(0.5, 2, (count, 2, 1))
    curves = (amplitudes * np.exp(-rates[..., None] * TIMES)).sum(1)
    return rates, curves + NOISE * rng.standard_normal(curves.shape)


def fitter(
    lstsq: Callable[..., tuple[Array, ...]], steps: lineax.AbstractLinearSolver
) -> Callable[[Array], Array]:
    def residual(log_rates: Array, curve: Array) -> Array:
        basis = jnp.exp(-jnp.outer(TIMES, jnp.exp(log_rates)))
        return basis @ lstsq(basis, curve)[0] - curve

    def fit(curve: Array) -> Array:
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-8, linear_solver=steps)
        start = jnp.log(jnp.array([0.5, 3]))
        found = optimistix.least_squares(residual, solver, start, curve, max_steps=30, throw=False)
        return jnp.sort(jnp.exp(found.value))

    return jax.jit(jax.vmap(fit))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curves", type=int, default=10_000)
    true_rates, curves = simulate(parser.parse_args().curves)

    print(f"{len(curves)} curves of {len(TIMES)} points; relative error of the rates")
    print(f"{'':18} {'median':>8} {'worst':>8} {'compile s':>10} {'run s':>8}")
    for name, solvers in SOLVERS.items():
        begin = time.perf_counter()
        fit = fitter(*solvers).lower(curves).compile()
        start = time.perf_counter()
        error = abs(np.asarray(fit(curves)) / true_rates - 1)
        times = f"{start - begin:10.2f} {time.perf_counter() - start:8.2f}"
        print(f"{name:18} {np.median(error):8.4f} {error.max():8.4f} {times}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
