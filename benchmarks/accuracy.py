"""Correct digits in the worst coefficient of NIST's linear regression problems, in float64."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqr
from benchmarks import reference


def householder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    q, r = scipy.linalg.qr(a, mode="economic")
    return scipy.linalg.solve_triangular(r, q.T @ b)


SOLVERS = {
    "exact, rounded data": reference.exact_solution,
    "`refine=True`": lambda a, b: jaxqr.lstsq(a, b, refine=True).x,
    "`jaxqr.lstsq`": lambda a, b: jaxqr.lstsq(a, b).x,
    "SciPy QR": householder,
    "SciPy `gelsy`": lambda a, b: scipy.linalg.lstsq(a, b, lapack_driver="gelsy")[0],
    "`jnp.linalg.lstsq`": lambda a, b: jnp.linalg.lstsq(a, b)[0],
}


def main() -> None:
    if not reference.FOLDER.is_dir():
        sys.exit(reference.MISSING)
    print("| problem | " + " | ".join(SOLVERS) + " |\n" + "|---" * (len(SOLVERS) + 1) + "|")
    for name in reference.NIST_LINEAR:
        a, b, certified = reference.nist_linear(name)
        with jax.enable_x64(True):
            found = [reference.digits(solve(a, b), certified) for solve in SOLVERS.values()]
        print(f"| {name} | " + " | ".join(f"{digits:.1f}" for digits in found) + " |")
