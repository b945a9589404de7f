"""Least squares over a file too large for memory, a chunk at a time.

The file is a 2-D .npy array whose last column is b and whose other columns are A. Only the triangle
of [A b] is kept between chunks. With no file, a temporary one is made from known coefficients.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqr

TRUE_X = np.linspace(-1, 1, 16)
NOISE = 0.1


def simulate(path: Path, rows: int, chunk: int) -> None:
    rng = np.random.default_rng(0)
    table = np.lib.format.open_memmap(path, "w+", np.float32, (rows, len(TRUE_X) + 1))
    for start in range(0, rows, chunk):
        a = rng.standard_normal((min(chunk, rows - start), len(TRUE_X)))
        table[start : start + chunk] = np.c_[a, a @ TRUE_X + NOISE * rng.standard_normal(len(a))]
    table.flush()


def open_table(path: Path) -> np.ndarray:
    try:
        table = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError) as error:
        sys.exit(f"{path}: cannot be mapped as a .npy array ({error})")
    if table.ndim != 2 or len(table) == 0 or table.shape[1] < 2 or table.dtype.kind not in "biuf":
        sys.exit(f"{path}: holds {table.dtype} of shape {table.shape}, not real rows of [A b]")
    return table


def fit(table: np.ndarray, chunk: int) -> tuple[np.ndarray, float]:
    """x and the RMS residual."""
    r, chunk = jnp.zeros((table.shape[1],) * 2), min(chunk, len(table))
    for start in range(0, len(table), chunk):
        rows = np.asarray(table[start : start + chunk], float)
        # Zero rows change nothing, and save compiling again for a shorter last chunk.
        r = jaxqr.append_rows(r, np.pad(rows, ((0, chunk - len(rows)), (0, 0))))
        if jnp.isnan(r[0, 0]):
            sys.exit(f"\nrow {start + np.isfinite(rows).all(1).argmin()} is not finite")
        done = (start + len(rows)) / len(table)
        print(f"\r[{'#' * round(40 * done):40}] {done:4.0%}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    x, residuals, _ = jaxqr.lstsq(r[:, :-1], r[:, -1])
    return np.asarray(x), float(jnp.sqrt(residuals / len(table)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--rows", type=int, default=2_000_000, help="of the temporary file")
    parser.add_argument("--chunk", type=int, default=100_000, help="rows read at a time")
    args = parser.parse_args()
    if min(args.rows, args.chunk) < 1:
        parser.error("--rows and --chunk must be positive")

    with tempfile.TemporaryDirectory() as folder:
        path = args.file or Path(folder) / "rows.npy"
        if not args.file:
            simulate(path, args.rows, args.chunk)
        x, residual = fit(open_table(path), args.chunk)
    print(f"x = {x.round(4)}\nRMS residual {residual:.4g}")
    if not args.file:
        print(f"largest error in x {abs(x - TRUE_X).max():.1e}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
