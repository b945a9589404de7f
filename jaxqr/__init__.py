"""QR factorization, and what is built on it, in pure JAX."""

import importlib
from typing import TYPE_CHECKING

from jaxqr import distributed, linalg
from jaxqr._lstsq.api import (
    DiagnosticsResult,
    LstsqResult,
    covariance,
    diagnostics,
    lstsq,
    nnls,
    pinv,
    project,
    qr_solve,
)
from jaxqr._qr.api import (
    LQResult,
    PivotedQRResult,
    QRFactor,
    QRResult,
    apply_q,
    lq,
    qr,
    qr_banded,
    qr_factor,
    qr_pivoted,
    solve_triangular,
)
from jaxqr._spectral.api import (
    BalanceResult,
    EigResult,
    HessenbergResult,
    LowRankResult,
    PolarResult,
    QRIterationResult,
    SchurResult,
    SortedSchurResult,
    SVDResult,
    balance,
    eig,
    eigh,
    eigvals,
    eigvalsh,
    hessenberg,
    low_rank,
    matrix_function,
    polar,
    qr_iteration,
    schur,
    svd,
    svdvals,
)
from jaxqr._update.api import append_rows, qr_delete, qr_insert, qr_update, remove_rows

__version__ = "0.3.0"

__all__ = [
    "BalanceResult",
    "DiagnosticsResult",
    "EigResult",
    "HessenbergResult",
    "LQResult",
    "LowRankResult",
    "LstsqResult",
    "PivotedQRResult",
    "PolarResult",
    "QRFactor",
    "QRIterationResult",
    "QRResult",
    "SVDResult",
    "SchurResult",
    "SortedSchurResult",
    "append_rows",
    "apply_q",
    "balance",
    "covariance",
    "diagnostics",
    "distributed",
    "eig",
    "eigh",
    "eigvals",
    "eigvalsh",
    "hessenberg",
    "linalg",
    "low_rank",
    "lq",
    "lstsq",
    "matrix_function",
    "nnls",
    "pinv",
    "polar",
    "project",
    "qr",
    "qr_banded",
    "qr_delete",
    "qr_factor",
    "qr_insert",
    "qr_iteration",
    "qr_pivoted",
    "qr_solve",
    "qr_update",
    "remove_rows",
    "schur",
    "solve_triangular",
    "svd",
    "svdvals",
]

if not TYPE_CHECKING:  # a type checker would then accept any name

    def __getattr__(name: str) -> object:
        """`jaxqr.lineax` is imported when it is first used, and Lineax with it."""
        if name == "lineax":
            return importlib.import_module("jaxqr.lineax")
        raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")
