"""QR factorization, and what is built on it, in pure JAX."""

from jaxqr._lstsq.api import LstsqResult, lstsq, pinv, project, qr_solve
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
)
from jaxqr._qr.update_api import append_rows, qr_delete, qr_insert, qr_update, remove_rows
from jaxqr._spectral.api import SVDResult, svd

__all__ = [
    "LQResult",
    "LstsqResult",
    "PivotedQRResult",
    "QRFactor",
    "QRResult",
    "SVDResult",
    "append_rows",
    "apply_q",
    "lq",
    "lstsq",
    "pinv",
    "project",
    "qr",
    "qr_banded",
    "qr_delete",
    "qr_factor",
    "qr_insert",
    "qr_pivoted",
    "qr_solve",
    "qr_update",
    "remove_rows",
    "svd",
]
