"""Bend a Hencky-elastic beam under its own weight by Newton's method.

The energy is a function of the strain ½ log(FᵀF). At rest FᵀF is the identity, whose eigenvalues
are equal, so the Hessian through `jnp.linalg.eigh` is NaN on the very first step.
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxqr

COLUMNS, ROWS, SPACING = 13, 3, 0.25
SHEAR, LAME, WEIGHT = 1.0, 1.5, 0.006
MAX_STEPS = 30

NODES = SPACING * np.indices((COLUMNS, ROWS)).reshape(2, -1).T
CORNERS = np.arange(len(NODES)).reshape(COLUMNS, ROWS)[:-1, :-1].reshape(-1, 1)
TRIANGLES = np.concatenate([CORNERS + np.array(t) for t in [(0, ROWS, 1), (ROWS + 1, 1, ROWS)]])

Logarithm = Callable[[Array], Array]


def log_by_jaxqr(c: Array) -> Array:
    return jaxqr.matrix_function(jnp.log, c)


def log_by_eigh(c: Array) -> Array:
    values, vectors = jnp.linalg.eigh(c)
    return (vectors * jnp.log(values)[:, None]) @ vectors.mT


def positions(moves: Array) -> Array:
    """The first column of nodes is clamped."""
    return jnp.asarray(NODES).at[ROWS:].add(moves.reshape(-1, 2))


def edges(points: Array) -> Array:
    return (points[TRIANGLES[:, 1:]] - points[TRIANGLES[:, :1]]).mT


def energy(moves: Array, log: Logarithm = log_by_jaxqr) -> Array:
    points = positions(moves)
    f = edges(points) @ np.linalg.inv(edges(NODES))
    strain = log(f.mT @ f) / 2
    density = SHEAR * (strain**2).sum((1, 2)) + LAME / 2 * strain.trace(axis1=1, axis2=2) ** 2
    return SPACING**2 / 2 * (density + WEIGHT * points[TRIANGLES, 1].mean(1)).sum()


@jax.jit
def newton_step(moves: Array) -> tuple[Array, Array]:
    """The next iterate, and the largest force that is out of balance at this one."""
    force = jax.grad(energy)(moves)
    return moves - jaxqr.lstsq(jax.hessian(energy)(moves), force).x, abs(force).max()


def plot(moves: Array, path: str) -> None:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.triplot(*NODES.T, TRIANGLES, color="0.7", label="at rest")
    axes.triplot(*np.asarray(positions(moves)).T, TRIANGLES, label="under its weight")
    axes.set(aspect="equal", title="A Hencky-elastic cantilever")
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="elasticity.png", help="where to save the plot")
    args = parser.parse_args()

    moves = jnp.zeros(NODES[ROWS:].size)
    theirs = jax.jit(jax.hessian(lambda moves: energy(moves, log_by_eigh)))(moves)
    print(f"NaN entries in the Hessian at rest through jnp.linalg.eigh: {jnp.isnan(theirs).sum()}")
    for step in range(MAX_STEPS):
        moves, force = newton_step(moves)
        print(f"step {step:2}: largest force {force:.1e}")
        if force < 1e-12:
            break
    print(f"final force {force:.1e}, the tip drops by {-moves[-1]:.4f}")
    plot(moves, args.plot)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
