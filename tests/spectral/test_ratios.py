"""LAPACK's ratios on generated matrices and on public collections."""

import numpy as np
import pytest
import scipy.io

import jaxqr
from benchmarks import reference
from tests.spectral import checks
from tests.support import matrices
from tests.support.matrices import DTYPES, grid

CHECKS = {
    "hessenberg": (jaxqr.hessenberg, checks.check_hessenberg),
    "schur": (jaxqr.schur, checks.check_schur),
    "eig": (jaxqr.eig, checks.check_eig),
    "eigh": (jaxqr.eigh, checks.check_eigh),
}
QUICK = [(name, *case) for name in CHECKS for case in [(10, "float32")]]
QUICK += [("schur", 3, "complex128"), ("eigh", 3, "complex128"), ("eigh", 4, "float32")]
needs_data = pytest.mark.skipif(not reference.FOLDER.is_dir(), reason=reference.MISSING)


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    grid(CHECKS, [10], DTYPES, quick=QUICK) + grid(CHECKS, [1, 2, 65], DTYPES, cycle=True),
)
def test_generated_matrices(rng, name, n, dtype):
    function, check = CHECKS[name]
    types = matrices.eigenvalue_types(rng, n, dtype)
    a = matrices.stack(types, dtype)
    if name == "eigh":
        a = (a + a.conj().mT) / 2
    for member in zip(types, a, *map(np.asarray, function(a)), strict=True):
        check(*member)


@pytest.mark.wide
def test_complex_output_and_values_alone(rng):
    types = matrices.eigenvalue_types(rng, 5, "float64")
    a = matrices.stack(types, "float64")
    for member in zip(types, a, *map(np.asarray, jaxqr.schur(a, "complex")), strict=True):
        checks.check_schur(*member)
    a = matrices.dense(rng, (5, 5))
    assert checks.distance(jaxqr.eigvals(a), np.linalg.eigvals(a)) < 1e-13
    assert checks.distance(jaxqr.eigvalsh(a), np.linalg.eigvalsh(a + a.T) / 2) < 1e-13


@needs_data
@pytest.mark.wide
@pytest.mark.parametrize(
    "path", sorted(reference.FOLDER.glob("eig/*.mtx")), ids=lambda path: path.stem
)
def test_matrix_market(path):
    a = scipy.io.mmread(path).toarray()
    for name in ("hessenberg", "schur", "eig"):
        function, check = CHECKS[name]
        check(name, a, *map(np.asarray, function(a)))


@needs_data
@pytest.mark.wide
@pytest.mark.parametrize(
    "path", sorted(reference.FOLDER.glob("tridiagonal/*.dat")), ids=lambda path: path.stem
)
def test_tridiagonal_collection(path):
    _, d, e = np.loadtxt(path, skiprows=1).T
    expected = np.sort(np.loadtxt(path.with_suffix(".eig"), skiprows=1))
    a = np.diag(d) + np.diag(e[:-1], 1) + np.diag(e[:-1], -1)
    values, vectors = map(np.asarray, jaxqr.eigh(a))
    checks.check_eigh(path.stem, a, values, vectors)
    assert abs(values - expected).max() <= len(a) * np.finfo(float).eps * abs(expected).max()
