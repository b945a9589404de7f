"""Learn the pure components of simulated spectra, by the gradient through `nnls`.

Each spectrum is a non-negative mixture of a few components, plus noise. The amounts are solved for
inside the loss, so the optimiser sees the components alone. Most spectra lack one of them, which is
what makes the answer unique.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxqr

CHANNELS = np.linspace(0, 1, 96)
PEAKS = [[(0.2, 0.04), (0.55, 0.06)], [(0.35, 0.05), (0.8, 0.03)], [(0.45, 0.03), (0.7, 0.06)]]
SPECTRA, NOISE, STEPS = 4000, 0.01, 400


def unit_columns(a: Array) -> Array:
    return a / jnp.linalg.norm(a, axis=0)


def simulate(rng: np.random.Generator) -> tuple[Array, Array]:
    """The true components and the spectra, both as columns."""
    shapes = [sum(np.exp(-(((CHANNELS - at) / width) ** 2)) for at, width in p) for p in PEAKS]
    components = unit_columns(jnp.array(shapes).T)
    amounts = np.maximum(rng.standard_normal((len(PEAKS), SPECTRA)) + 0.3, 0)
    return components, components @ amounts + NOISE * rng.standard_normal((len(CHANNELS), SPECTRA))


@jax.jit
def learn(start: Array, spectra: Array) -> tuple[Array, Array]:
    """The components, and the RMS residual at every step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(components: Array) -> Array:
        return jaxqr.nnls(components, spectra).residuals.sum() / spectra.size

    def step(state: tuple[Array, optax.OptState], _: None) -> tuple[tuple, Array]:
        components, moments = state
        value, gradient = jax.value_and_grad(loss)(components)
        updates, moments = optimiser.update(gradient, moments)
        return (unit_columns(jnp.maximum(components + updates, 0)), moments), jnp.sqrt(value)

    (components, _), history = jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)
    return components, history


def plot(spectra: Array, true: Array, learned: Array, history: Array, path: str) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    data, found, descent = figure.subplots(1, 3)
    data.plot(CHANNELS, spectra[:, :12], linewidth=0.7)
    data.set(title=f"12 of {SPECTRA} spectra", xlabel="channel")
    found.plot(CHANNELS, true, color="0.8", linewidth=5)
    found.plot(CHANNELS, learned)
    found.set(title="Learned components, over the true ones in grey", xlabel="channel")
    descent.semilogy(history)
    descent.axhline(NOISE, color="k", linewidth=0.5)
    descent.set(title="RMS residual, and the noise", xlabel="step")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="unmixing.png", help="where to save the plot")
    args = parser.parse_args()

    rng = np.random.default_rng(0)
    true, spectra = simulate(rng)
    learned, history = learn(unit_columns(jnp.array(rng.random(true.shape))), spectra)
    print(f"RMS residual at the start  {history[0]:.4f}")
    print(f"RMS residual at the end    {history[-1]:.4f}  (the noise is {NOISE})")
    print(f"worst cosine with the truth  {(true.T @ learned).max(1).min():.4f}")
    plot(spectra, true, learned, history, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
