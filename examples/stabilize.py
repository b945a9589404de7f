"""Balance a pendulum on a cart by gradient descent on the closed loop's eigenvalues.

The state x = (position, velocity, angle, angular velocity) obeys dx/dt = (A − B K) x. It is stable
when every eigenvalue has a negative real part, so the loss is the largest real part.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxqr

A = np.array([[0, 1, 0, 0], [0, -0.2, -1, 0], [0, 0, 0, 1], [0, 0.2, 3, -0.1]])
B = np.array([0.0, 1, 0, -1])
STEPS = 2000


def loss(gain: Array) -> tuple[Array, Array]:
    poles = jaxqr.eigvals(A - jnp.outer(B, gain))
    return poles.real.max(), poles


def descend() -> tuple[Array, Array]:
    """The gain and the poles at every step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def step(state: tuple[Array, optax.OptState], _: None) -> tuple[tuple, tuple[Array, Array]]:
        gain, moments = state
        gradient, poles = jax.grad(loss, has_aux=True)(gain)
        # The loss is infinitely steep where two poles meet: keep the direction only.
        updates, moments = optimiser.update(gradient / jnp.linalg.norm(gradient), moments)
        return (gain + updates, moments), (gain, poles)

    return jax.lax.scan(step, (jnp.zeros(4), optimiser.init(jnp.zeros(4))), length=STEPS)[1]


def plot(poles: np.ndarray, best: int, path: str) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    plane, history = figure.subplots(1, 2)
    step = np.repeat(np.arange(STEPS), len(A))
    paths = plane.scatter(poles.real, poles.imag, c=step, s=4)
    plane.plot(poles[0].real, poles[0].imag, "rx", markersize=9, label="open loop")
    plane.plot(poles[best].real, poles[best].imag, "ko", fillstyle="none", label="closed loop")
    plane.axvline(0, color="k", linewidth=0.5)
    plane.set(title="Paths of the eigenvalues", xlabel="real part", ylabel="imaginary part")
    plane.legend()
    figure.colorbar(paths, label="step")
    history.plot(poles.real.max(1))
    history.axhline(0, color="k", linewidth=0.5)
    history.set(title="Largest real part", xlabel="step")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="stabilize.png", help="where to save the plot")
    args = parser.parse_args()

    gains, poles = map(np.asarray, descend())
    worst = poles.real.max(1)
    best = int(worst.argmin())
    print(f"largest real part, open loop    {worst[0]:+.3f}")
    print(f"largest real part, closed loop  {worst[best]:+.3f}")
    print(f"gain K = {gains[best].round(3)}")
    plot(poles, best, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
