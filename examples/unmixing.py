"""Learn the pure components of simulated spectra, by the gradient through a fit with bounds.

Each spectrum is a mixture of a few components, plus noise. Their abundances are non-negative and
sum to one. They are solved for inside the loss, so the optimiser sees the components alone. Many
spectra lack one of the components, which is what makes the answer unique.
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


def simulate(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The true components, the abundances and the spectra, all as columns."""
    shapes = [sum(np.exp(-(((CHANNELS - at) / width) ** 2)) for at, width in p) for p in PEAKS]
    components = unit_columns(jnp.array(shapes).T)
    abundances = rng.dirichlet(np.full(len(PEAKS), 0.4), SPECTRA).T
    noise = NOISE * rng.standard_normal((len(CHANNELS), SPECTRA))
    return components, abundances, components @ abundances + noise


def unmix(components: Array, spectra: Array) -> jaxqr.LstsqResult:
    sum_to_one = jnp.ones((1, len(PEAKS))), jnp.ones(1)
    return jaxqr.lstsq(components, spectra, bounds=(0, 1), constraints=sum_to_one)


@jax.jit
def learn(start: Array, spectra: Array) -> tuple[Array, Array]:
    """The components, and the RMS residual at every step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    def loss(components: Array) -> Array:
        return unmix(components, spectra).residuals.sum() / spectra.size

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
    true, abundances, spectra = simulate(rng)
    learned, history = learn(unit_columns(jnp.array(rng.random(true.shape))), spectra)
    print(f"RMS residual at the start  {history[0]:.4f}")
    print(f"RMS residual at the end    {history[-1]:.4f}  (the noise is {NOISE})")
    print(f"worst cosine with the truth  {(true.T @ learned).max(1).min():.4f}")
    found = unmix(learned[:, (true.T @ learned).argmax(1)], spectra).x
    print(f"RMS error of the abundances  {jnp.sqrt(((found - abundances) ** 2).mean()):.4f}")
    print(f"their sums differ from one by  {abs(found.sum(0) - 1).max():.1e}")
    plot(spectra, true, learned, history, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    main()
