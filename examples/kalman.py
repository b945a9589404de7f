"""Fit the noise levels of a square-root Kalman filter to the flow of the Nile, 1871 to 1970.

The state is a level and its slope. The slope is known to start at zero, so the first covariance is
singular and has no Cholesky factor. The filter carries S with covariance SSᵀ, and is differentiated
through `scan` all the same. The data are from Cobb (Biometrika 65, 1978), through statsmodels.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array
from statsmodels.datasets import nile

import jaxqr

TRANSITION = np.array([[1.0, 1.0], [0.0, 1.0]])
SENSOR = np.array([[1.0, 0.0]])
FIRST_MEAN = np.array([1000.0, 0.0])
FIRST_ROOT = np.diag([1000.0, 0.0])


def log_likelihood(noise: Array, flow: Array) -> Array:
    """``noise`` holds the standard deviations of the measurement, the level and the slope."""

    def step(state: tuple[Array, Array], measured: Array) -> tuple[tuple[Array, Array], Array]:
        mean, root = state
        # One triangle holds the innovation's root, the gain times it, and the new root.
        top = jnp.hstack([noise[None, :1], SENSOR @ root])
        lower = jaxqr.lq(jnp.block([[top], [jnp.zeros((2, 1)), root]]), "l")
        spread, gain, root = lower[:1, :1], lower[1:, :1], lower[1:, 1:]
        surprise = jaxqr.solve_triangular(spread, measured - SENSOR @ mean, lower=True)
        mean = TRANSITION @ (mean + gain @ surprise)
        root = jaxqr.lq(jnp.hstack([TRANSITION @ root, jnp.diag(noise[1:])]), "l")
        terms = jnp.log(spread.diagonal()) + (surprise**2 + jnp.log(2 * jnp.pi)) / 2
        return (mean, root), -terms.sum()

    return jax.lax.scan(step, (FIRST_MEAN, FIRST_ROOT), flow)[1].sum()


def plain_log_likelihood(noise: np.ndarray, flow: np.ndarray) -> float:
    """The same filter on the covariance itself, as a check."""
    mean, covariance, total = FIRST_MEAN, FIRST_ROOT @ FIRST_ROOT.T, 0.0
    for measured in flow:
        variance, error = covariance[0, 0] + noise[0] ** 2, measured - mean[0]
        gain = covariance[0] / variance
        total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
        mean = TRANSITION @ (mean + gain * error)
        covariance = TRANSITION @ (covariance - np.outer(gain, covariance[0])) @ TRANSITION.T
        covariance += np.diag(noise[1:] ** 2)
    return total


def main() -> None:
    flow = nile.load_pandas().data["volume"].to_numpy()
    start, solver = jnp.array([100.0, 100.0, 10.0]), optimistix.BFGS(rtol=1e-10, atol=1e-8)
    found = optimistix.minimise(lambda noise, _: -log_likelihood(noise, flow), solver, start)
    noise = abs(found.value)
    for name, deviation in zip(("measurement", "level", "slope"), noise, strict=True):
        print(f"{name + ' variance':22} {deviation**2:9.1f}")
    print(f"log-likelihood, square-root filter  {log_likelihood(noise, flow):.9f}")
    print(
        f"log-likelihood, covariance filter   {plain_log_likelihood(np.asarray(noise), flow):.9f}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
