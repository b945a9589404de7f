"""Solve a Riccati equation by the ordered Schur form, and tune the plant by its gradient.

A motor pushes one mass, and a spring joins that to a second. The control u = −BᵀP x minimises the
cost ∫ xᵀQ x + uᵀu, where AᵀP + P A − P B BᵀP + Q = 0. The columns of [I; P] span the stable
subspace of a Hamiltonian matrix (Laub, 1979). The cost from a random start of unit variance is
the trace of P, and the spring's stiffness is chosen to make that least.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

import jaxqr

B = np.array([[0.0], [0], [1], [0]])
Q = np.eye(4)
START, RATE, STEPS = 4.0, 0.1, 60


def plant(stiffness: Array) -> Array:
    """A, for the state (two positions, two velocities)."""
    spring = stiffness * jnp.array([[-1.0, 1], [1, -1]])
    return jnp.block([[jnp.zeros((2, 2)), jnp.eye(2)], [spring, -0.05 * jnp.eye(2)]])


def riccati(a: ArrayLike, b: ArrayLike = B, q: ArrayLike = Q) -> Array:
    """Balancing keeps P accurate if the costs of the state and of the control are far apart."""
    a, b, q = map(jnp.asarray, (a, b, q))
    hamiltonian, scales = jaxqr.balance(jnp.block([[a, -b @ b.T], [-q, -a.T]]))
    _, z, count = jaxqr.schur(hamiltonian, sort="lhp")
    n, z = len(a), scales[:, None] * z
    p = jaxqr.linalg.solve(z[:n, :n].T, z[n:, :n].T)
    return p * jnp.where(count == n, 1, jnp.nan)  # else no control can make the plant stable


def cost(log_stiffness: Array) -> tuple[Array, Array]:
    p = riccati(plant(jnp.exp(log_stiffness)))
    return p.trace(), p


def by_scipy(log_stiffness: float) -> np.ndarray:
    return scipy.linalg.solve_continuous_are(plant(np.exp(log_stiffness)), B, Q, np.eye(1))


def main() -> None:
    evaluate, k, h = jax.jit(jax.value_and_grad(cost, has_aux=True)), np.log(START), 1e-5
    (first, p), slope = evaluate(k)
    print(f"largest difference from SciPy's P  {abs(p - by_scipy(k)).max():.1e}")
    expected = (by_scipy(k + h) - by_scipy(k - h)).trace() / (2 * h)
    print(f"slope of the cost                  {slope:.6f}")
    print(f"the same by differences of SciPy's {expected:.6f}")
    for _ in range(STEPS):
        (last, _), slope = evaluate(k)
        k = np.float64(k - RATE * np.clip(slope, -5, 5))
    print(f"stiffness at the start  {START:.4f}  with cost {first:.4f}")
    print(f"stiffness at the end    {np.exp(k):.4f}  with cost {last:.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
