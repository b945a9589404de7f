"""Find the periods of the sunspot cycle, by Levenberg-Marquardt and variable projection.

The model is a constant and three waves of unknown periods. Their seven coefficients are solved for
inside the residual, so the optimiser sees the three periods alone. The yearly numbers from 1700 to
2008 are those of the National Geophysical Data Center, as statsmodels ships them.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from matplotlib.figure import Figure
from statsmodels.datasets import sunspots

import jaxqr

START = (11.0, 10.0, 100.0)  # years


def load() -> tuple[np.ndarray, np.ndarray]:
    """The years, and the square roots of the numbers, whose noise is more even."""
    data = sunspots.load_pandas().data
    return data["YEAR"].to_numpy(), np.sqrt(data["SUNACTIVITY"].to_numpy())


def basis(periods: Array, t: Array) -> Array:
    angles = 2 * jnp.pi * t[:, None] / periods
    return jnp.c_[jnp.ones_like(t), jnp.sin(angles), jnp.cos(angles)]


def resid(periods: Array, data: tuple[Array, Array]) -> Array:
    t, y = data
    return jaxqr.diagnostics(basis(periods, t), y, method="fast").resid


def fit(t: Array, y: Array) -> Array:
    solver = optimistix.LevenbergMarquardt(rtol=1e-10, atol=1e-10)
    return optimistix.least_squares(resid, solver, jnp.array(START), (t, y)).value


@jax.jit
def analyse(t: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """The periods, their standard errors, the slope of the first in each datum, and the model."""
    periods, pull_back = jax.vjp(lambda y: fit(t, y), y)
    (slopes,) = pull_back(jnp.array([1.0, 0, 0]))

    design = basis(periods, t)
    x, residuals, _ = jaxqr.lstsq(design, y, method="fast")
    jacobian = jnp.c_[jax.jacfwd(basis)(periods, t).mT @ x, design]
    variance = residuals / (len(t) - jacobian.shape[1])
    errors = jnp.sqrt(variance * jaxqr.covariance(jacobian, method="qr").diagonal()[:3])
    return periods, errors, slopes, design @ x


def plot(years: np.ndarray, y: np.ndarray, model: Array, slopes: Array, path: str) -> None:
    figure = Figure(figsize=(11, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    top.plot(years, y, ".", color="0.45", label="yearly data")
    top.plot(years, model, color="C3", linewidth=1, label="three waves")
    top.set(title="Sunspots", ylabel="square root of the sunspot number")
    top.legend(loc="upper left")
    bottom.bar(years, slopes * 365.25)
    bottom.set(title="Slope of the first period in each datum", xlabel="year", ylabel="days")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="sunspots.png", help="where to save the plot")
    args = parser.parse_args()

    years, y = load()
    periods, errors, slopes, model = analyse(years - years.mean(), y)
    for i, (period, error) in enumerate(zip(periods, errors, strict=True), 1):
        print(f"period {i}  {period:9.4f} years, standard error {error:.4f}")
    print("The standard errors assume independent residuals, so take them only as a guide.")
    most = abs(slopes).argmax()
    print(
        f"period 1 depends most on the year {years[most]:.0f}, with a slope of {slopes[most]:.4e}"
    )
    plot(years, y, model, slopes, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
