"""Find the length of the year in the Mauna Loa CO2 record, by variable projection.

The model is a constant, an exponential trend and two harmonics of an unknown period. Its six linear
coefficients are solved for inside the loss, so the optimiser sees two unknowns only: the growth
rate and the period. The weekly data are C. D. Keeling and T. P. Whorf's, as statsmodels ships them.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure
from statsmodels.datasets import co2

import jaxqr

DAYS_PER_YEAR = 365.25
START = (0.01, 1.01)  # growth per year, period in years


def load() -> tuple[np.ndarray, np.ndarray]:
    """Dates as fractional years, and concentrations in ppm."""
    series = co2.load_pandas().data["co2"].dropna()
    days = (series.index - np.datetime64("1958-01-01")).days.to_numpy()
    return 1958 + days / DAYS_PER_YEAR, series.to_numpy()


def basis(parameters: Array, t: Array) -> Array:
    rate, period = parameters
    angle = 2 * jnp.pi * t / period
    waves = [wave(k * angle) for k in (1, 2) for wave in (jnp.sin, jnp.cos)]
    return jnp.stack([jnp.ones_like(t), jnp.exp(rate * t), *waves], axis=1)


def fit(t: Array, ppm: Array, steps: int) -> Array:
    def loss(parameters: Array) -> Array:
        return jaxqr.lstsq(basis(parameters, t), ppm).residuals / len(t)

    # Small steps: the loss has a minimum at every alias of the period, a few per cent apart.
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-3, steps))

    @jax.jit
    def step(parameters: Array, state: optax.OptState) -> tuple[Array, optax.OptState, Array]:
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        return parameters + updates, state, value

    parameters = jnp.array(START)
    state = optimiser.init(parameters)
    for i in range(steps):
        parameters, state, value = step(parameters, state)
        if i % max(steps // 10, 1) == 0:
            print(f"step {i:4d} of {steps}: RMS residual {jnp.sqrt(value):.4f} ppm", flush=True)
    return parameters


@jax.jit
def model_and_errors(parameters: Array, t: Array, ppm: Array) -> tuple[Array, Array]:
    """The errors of the two parameters allow for those of the six coefficients."""
    design = basis(parameters, t)
    x, residuals, _ = jaxqr.lstsq(design, ppm)
    jacobian = jnp.hstack([jax.jacfwd(basis)(parameters, t).mT @ x, design])
    variance = residuals / (len(t) - jacobian.shape[1])
    return design @ x, jnp.sqrt(variance * jaxqr.covariance(jacobian, method="qr").diagonal()[:2])


def plot(years: np.ndarray, ppm: np.ndarray, model: Array, path: str) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.plot(years, ppm, ".", color="0.55", markersize=3, label="weekly data (Keeling and Whorf)")
    top.plot(years, model, color="C3", linewidth=0.9, label="fit")
    top.set(title="CO₂ at Mauna Loa", ylabel="CO₂ (ppm)")
    top.legend()
    bottom.axhline(0, color="k", linewidth=0.5)
    bottom.plot(years, ppm - model, ".", markersize=2)
    bottom.set(xlabel="year", ylabel="residual (ppm)")
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--plot", default="co2_fit.png", help="where to save the plot")
    args = parser.parse_args(argv)

    years, ppm = load()
    t = jnp.asarray(years - years.mean())
    parameters = fit(t, jnp.asarray(ppm), args.steps)
    model, errors = model_and_errors(parameters, t, jnp.asarray(ppm))
    period, error = parameters[1] * DAYS_PER_YEAR, errors[1] * DAYS_PER_YEAR
    print(f"period        {period:.2f} days, standard error {error:.3f}")
    print(f"growth rate   {parameters[0]:.5f} per year")
    print(f"RMS residual  {np.sqrt(np.mean((ppm - model) ** 2)):.3f} ppm")
    print(
        "The standard error assumes independent residuals. Neighbouring weeks are alike in theirs,"
    )
    print("as the plot shows, so take it only as a guide.")
    plot(years, ppm, model, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
