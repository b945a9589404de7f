"""The released interface, which programs rely on. It may grow, but never change."""

import inspect
import operator

import pytest

import jaxqr


def lstsq(
    a, b, rcond=None, *, method="auto", weights=None, ridge=None, refine=False, constraints=None
): ...


FUNCTIONS = {
    "append_rows": lambda r, rows: None,
    "apply_q": lambda factor, x, *, adjoint=False: None,
    "covariance": lambda a, rcond=None, *, weights=None, ridge=None: None,
    "eig": lambda a: None,
    "eigh": lambda a: None,
    "eigvals": lambda a: None,
    "eigvalsh": lambda a: None,
    "hessenberg": lambda a: None,
    "lq": lambda a, mode="reduced": None,
    "lstsq": lstsq,
    "matrix_function": lambda f, a: None,
    "nnls": lambda a, b, *, weights=None, ridge=None: None,
    "pinv": lambda a, rcond=None: None,
    "polar": lambda a: None,
    "project": lambda a, b, rcond=None: None,
    "qr": lambda a, mode="reduced", *, method="auto": None,
    "qr_banded": lambda a, subdiagonals, mode="reduced": None,
    "qr_delete": lambda q, r, k, p=1, which="row": None,
    "qr_factor": lambda a: None,
    "qr_insert": lambda q, r, u, k, which="row": None,
    "qr_iteration": lambda a, *, shift="wilkinson", deflate=True, tol=None, max_iterations=None: (
        None
    ),
    "qr_pivoted": lambda a, mode="reduced", *, rcond=None: None,
    "qr_solve": lambda factor, b: None,
    "qr_update": lambda q, r, u, v: None,
    "remove_rows": lambda r, rows: None,
    "schur": lambda a, output="real", *, sort=None: None,
    "svd": lambda a, *, full_matrices=False: None,
    "svdvals": lambda a: None,
    "distributed.lstsq": lambda a, b, rcond=None, *, mesh, axis_name, weights=None, ridge=None: (
        None
    ),
    "distributed.qr": lambda a, mode="reduced", *, mesh, axis_name: None,
}
RESULTS = {
    "EigResult": ("eigenvalues", "eigenvectors"),
    "HessenbergResult": ("H", "Q"),
    "LQResult": ("L", "Q"),
    "LstsqResult": ("x", "residuals", "rank"),
    "PivotedQRResult": ("Q", "R", "P", "rank"),
    "PolarResult": ("U", "P"),
    "QRFactor": ("R", "vectors", "triangle", "signs", "independence"),
    "QRIterationResult": ("T", "Z", "iterations", "converged"),
    "QRResult": ("Q", "R"),
    "SVDResult": ("U", "S", "Vh"),
    "SchurResult": ("T", "Z"),
    "SortedSchurResult": ("T", "Z", "count"),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_parameters_keep_their_names_places_and_defaults(name):
    released = inspect.signature(FUNCTIONS[name]).parameters
    current = inspect.signature(operator.attrgetter(name)(jaxqr)).parameters
    for key, old in released.items():
        assert (current[key].kind, current[key].default) == (old.kind, old.default), key
    positional = [key for key, old in released.items() if old.kind != old.KEYWORD_ONLY]
    assert list(current)[: len(positional)] == positional
    assert all(new.default is not new.empty for key, new in current.items() if key not in released)


@pytest.mark.parametrize("name", RESULTS)
def test_results_keep_their_fields(name):
    assert getattr(jaxqr, name)._fields == RESULTS[name]


def test_every_name_is_still_exported():
    assert {name.split(".")[0] for name in FUNCTIONS | RESULTS} <= set(jaxqr.__all__)
