"""Correct digits in the worst coefficient and standard error of NIST's linear problems."""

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


def standard_errors(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    _, residuals, rank = map(np.asarray, jaxqr.lstsq(a, b))
    return np.sqrt(np.diagonal(jaxqr.covariance(a)) * residuals / (len(a) - rank))


def errors_by_householder(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    (m, n), r = a.shape, scipy.linalg.qr(a, mode="economic")[1]
    spread = np.linalg.norm(b - a @ householder(a, b)) / np.sqrt(m - n)
    return spread * np.linalg.norm(scipy.linalg.solve_triangular(r, np.eye(n)), axis=1)


ERRORS = {"errors: `covariance`": standard_errors, "errors: SciPy QR": errors_by_householder}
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
    names = ["problem", *SOLVERS, *ERRORS]
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for name in reference.NIST_LINEAR:
        a, b, certified = reference.nist_linear(name)
        with jax.enable_x64(True):
            found = [reference.digits(solve(a, b), certified) for solve in SOLVERS.values()]
            errors = reference.nist_standard_errors(name)
            found += [reference.digits(solve(a, b), errors) for solve in ERRORS.values()]
        print(f"| {name} | " + " | ".join(f"{digits:.1f}" for digits in found) + " |")
