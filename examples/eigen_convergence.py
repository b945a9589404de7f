"""Plot how the last subdiagonal entry decays under the QR algorithm, with each choice of shift."""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxqr

EIGENVALUES = np.array([10.0, 7.0, 5.0, 3.0, 2.0, 1.0])
ITERATIONS = 60
FLOOR = 1e-16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="eigen_convergence.png", help="where to save the plot")
    args = parser.parse_args()

    q = jaxqr.qr(np.random.default_rng(1).standard_normal((6, 6))).Q
    tridiagonal = jaxqr.hessenberg(q @ np.diag(EIGENVALUES) @ q.T).H
    counts = np.arange(ITERATIONS + 1)
    figure = Figure(figsize=(8, 5), layout="constrained")
    axes = figure.subplots()
    print("iterations until the last subdiagonal entry is below 1e-12")
    for shift, marker in zip(("none", "rayleigh", "wilkinson"), ".so", strict=True):
        # A batch of limits gives the whole history in one call.
        t = jaxqr.qr_iteration(tridiagonal, shift=shift, deflate=False, max_iterations=counts).T
        entry = np.maximum(abs(np.asarray(t[:, -1, -2])), FLOOR)
        shown = np.argmax(entry < 1e-14) + 1
        axes.semilogy(entry[:shown], marker=marker, fillstyle="none", label=f"shift: {shift}")
        print(f"{shift:10} {np.argmax(entry < 1e-12)}")
    ratio = EIGENVALUES[-1] / EIGENVALUES[-2]
    axes.semilogy(counts, ratio**counts, "k:", linewidth=0.8, label="(λ₆ / λ₅)ᵏ")
    axes.set(xlabel="iteration k", ylabel="|T[5, 4]|, shown down to 1e-16", ylim=(FLOOR / 3, 30))
    axes.set_title("The QR algorithm on a symmetric tridiagonal 6×6 matrix")
    axes.legend()
    figure.savefig(args.plot, dpi=110)
    print(f"plot saved to {args.plot}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
