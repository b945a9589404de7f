"""Smooth the Nile's flow by a cubic spline, and let a gradient choose how smooth.

The spline f minimises Σ (yᵢ − f(tᵢ))² + ridge·∫ f″². The ridge is chosen in two ways: by the
marginal likelihood, and by the error in predicting each year from the others. The yearly volumes at
Aswan are G. W. Cobb's, as statsmodels ships them.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from matplotlib.figure import Figure
from scipy.interpolate import BSpline, make_smoothing_spline
from statsmodels.datasets import nile

import jaxqr

CRITERIA = ("marginal likelihood", "leave-one-out error")


def load() -> tuple[np.ndarray, np.ndarray]:
    data = nile.load_pandas().data
    return data["year"].to_numpy(), data["volume"].to_numpy()


def matrices(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The B-splines with a knot at each t, and the L for which ‖L x‖² = ∫ f″².

    f″ is a line between knots, so two Gauss points in each interval give the integral exactly.
    """
    splines = BSpline(np.pad(t, 3, "edge"), np.eye(len(t) + 2), 3)
    halves = np.diff(t) / 2
    points = [t[:-1] + halves * (1 + sign / 3**0.5) for sign in (-1, 1)]
    return splines(t), np.vstack([halves[:, None] ** 0.5 * splines(p, nu=2) for p in points])


def losses(log_ridge: Array, basis: Array, penalty: Array, y: Array) -> tuple[Array, Array]:
    """Both criteria, as numbers to minimise; and the fitted values."""
    (m, n), ridge = basis.shape, jnp.exp(log_ridge)
    fit = jaxqr.diagnostics(basis, y, ridge=ridge, penalty=penalty, method="fast")
    total = (fit.resid**2).sum() + ridge * ((penalty @ fit.x) ** 2).sum()
    # −2 log likelihood, at the best variance of the noise. The two terms of a line go unpenalised.
    deviance = (m - 2) * jnp.log(total) + fit.logdet - (n - 2) * log_ridge
    left_out = fit.resid / (1 - fit.leverage)
    return jnp.array([deviance, m * jnp.log((left_out**2).mean())]), y - fit.resid


@jax.jit
def with_slopes(log_ridge: float, *data: Array) -> tuple[Array, Array, Array]:
    return jax.jvp(lambda s: losses(s, *data), (log_ridge,), (1.0,), has_aux=True)


def best_log_ridge(criterion: int, *data: Array) -> float:
    def loss(s: np.ndarray) -> tuple[float, float]:
        values, slopes, _ = with_slopes(float(s[0]), *data)
        return float(values[criterion]), float(slopes[criterion])

    return float(scipy.optimize.minimize(loss, [2.0], jac=True).x[0])


def plot(best: list[float], years: np.ndarray, data: tuple[Array, ...], path: str) -> None:
    figure = Figure(figsize=(13, 4.5), layout="constrained")
    curves, criteria = figure.subplots(1, 2, width_ratios=(2, 1))
    curves.plot(years, data[2], ".", color="0.45")
    grid = np.linspace(-2, 16, 73)
    values = np.array([with_slopes(float(s), *data)[0] for s in grid])
    for i, (name, s) in enumerate(zip(CRITERIA, best, strict=True)):
        lowest, _, fitted = with_slopes(s, *data)
        curves.plot(years, fitted, label=f"by the {name}")
        criteria.semilogx(np.exp(grid), values[:, i] - lowest[i])
        criteria.plot(np.exp(s), 0, "o", color=f"C{i}")
    curves.set(title="The Nile at Aswan", xlabel="year", ylabel="volume (10⁸ m³)")
    curves.legend()
    criteria.set(title="Each criterion, above its least", xlabel="ridge")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="smoothing_spline.png", help="where to save the plot")
    args = parser.parse_args()

    years, y = load()
    data = (*matrices(years), y)
    best = [best_log_ridge(i, *data) for i in range(len(CRITERIA))]
    for name, s in zip(CRITERIA, best, strict=True):
        theirs = make_smoothing_spline(years, y, lam=np.exp(s))(years)
        gap = abs(with_slopes(s, *data)[2] - theirs).max()
        print(f"ridge by the {name}  {np.exp(s):.6g}  (distance from SciPy's spline {gap:.1e})")
    plot(best, years, data, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
