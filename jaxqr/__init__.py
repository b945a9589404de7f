"""QR factorization, and what is built on it, in pure JAX."""

from jaxqr._lstsq.api import LstsqResult, lstsq
from jaxqr._qr.api import QRResult, qr

__all__ = ["LstsqResult", "QRResult", "lstsq", "qr"]
