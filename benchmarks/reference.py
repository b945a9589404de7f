"""Readers for public reference data, which is not part of this repository.

``JAXQR_REFERENCE_DATA`` names the folder; docs/accuracy.md says what it holds.
"""

import os
import re
from pathlib import Path

import mpmath
import numpy as np

FOLDER = Path(os.environ.get("JAXQR_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
MISSING = "the reference data was not found; set JAXQR_REFERENCE_DATA (see docs/accuracy.md)"

NIST_LINEAR = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
NIST_LINEAR += [f"Wampler{i}" for i in range(1, 6)]


def _nist(path: Path, parameter: str) -> tuple[list[list[str]], np.ndarray]:
    lines = path.read_text().splitlines()
    return [line.split() for line in lines[:60] if re.match(parameter, line)], np.loadtxt(
        lines[60:]
    )


def nist_linear(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, b and the certified solution."""
    rows, data = _nist(FOLDER / "nist_linear" / f"{name}.dat", r"\s*B\d+\s")
    powers = [int(row[0][1:]) for row in rows]
    y, x = data[:, 0], data[:, 1:]
    a = x**powers if x.shape[1] == 1 else np.column_stack([np.ones(len(x)), x])
    return a, y, np.array([float(row[1]) for row in rows])


def nist_standard_errors(name: str) -> np.ndarray:
    rows, _ = _nist(FOLDER / "nist_linear" / f"{name}.dat", r"\s*B\d+\s")
    return np.array([float(row[2]) for row in rows])


def nist_nonlinear(name: str) -> tuple[np.ndarray, ...]:
    """x, y, the second starting point and the certified parameters."""
    rows, data = _nist(FOLDER / "nist_nonlinear" / f"{name}.dat", r"\s*b\d+ =")
    return data[:, 1], data[:, 0], *np.array([row[3:5] for row in rows], float).T


def digits(x: np.ndarray, certified: np.ndarray) -> float:
    """Correct digits in the worst coefficient, up to NIST's 15. For a zero, the decimal places."""
    error = np.max(abs(np.asarray(x) - certified) / np.where(certified == 0, 1, abs(certified)))
    return float(np.clip(-np.log10(max(error, 1e-15)), 0, None))


@mpmath.workdps(100)
def exact_solution(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The least-squares solution of the data as rounded to float64."""
    m = mpmath.matrix(a.tolist())
    return np.array(mpmath.lu_solve(m.T * m, m.T * mpmath.matrix(b.tolist())), float).ravel()
