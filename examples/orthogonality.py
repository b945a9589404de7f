"""Plot how far each method's Q is from orthonormal, against the condition number of A."""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxqr

METHODS = ("cgs", "mgs", "cgs2", "givens", "householder", "tsqr")
ROWS, COLUMNS = 60, 20


def matrices(kappas: np.ndarray) -> np.ndarray:
    """One matrix for each condition number, with singular values in geometric progression."""
    rng = np.random.default_rng(0)
    u = np.asarray(jaxqr.qr(rng.standard_normal((ROWS, COLUMNS))).Q)
    v = np.asarray(jaxqr.qr(rng.standard_normal((COLUMNS, COLUMNS))).Q)
    return np.stack([u * np.geomspace(1, 1 / kappa, COLUMNS) @ v.T for kappa in kappas])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="orthogonality.png", help="where to save the plot")
    args = parser.parse_args()

    kappas, eps = np.geomspace(1, 1e14, 29), np.finfo(float).eps
    a = matrices(kappas)
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    print("‖I − QᴴQ‖ at κ = 1e6")
    for method, marker in zip(METHODS, "os^vDx+", strict=False):
        q = np.asarray(jaxqr.qr(a, method=method).Q)
        loss = np.linalg.norm(np.eye(COLUMNS) - q.mT @ q, 2, axis=(1, 2))
        axes.loglog(kappas, loss, marker=marker, markersize=4, linewidth=1, label=method)
        print(f"{method:12} {np.interp(1e6, kappas, loss):.1e}")
    axes.loglog(kappas, eps * kappas**2, "k--", linewidth=0.8, label="eps·κ²")
    axes.loglog(kappas, eps * kappas, "k:", linewidth=0.8, label="eps·κ")
    axes.set(xlabel="condition number κ", ylabel="‖I − QᴴQ‖₂", ylim=(1e-16, 1e2))
    axes.set_title(f"Loss of orthogonality, {ROWS}×{COLUMNS}, float64")
    axes.legend(loc="upper left")
    figure.savefig(args.plot, dpi=110)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
