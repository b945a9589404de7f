"""The types that an editor sees. `make wheel` has mypy check this against the installed wheel."""

from typing import assert_type

import jax

import jaxqr


def precise(a: jax.Array, mesh: jax.sharding.Mesh) -> None:
    assert_type(jaxqr.qr(a), jaxqr.QRResult)
    assert_type(jaxqr.qr(a, "complete", method="givens").Q, jax.Array)
    assert_type(jaxqr.qr(a, mode="r"), jax.Array)
    assert_type(jaxqr.qr_banded(a, 1, "r"), jax.Array)
    assert_type(jaxqr.lq(a, "l"), jax.Array)
    assert_type(jaxqr.lstsq(a, a), jaxqr.LstsqResult)
    assert_type(jaxqr.linalg.svd(a).Vh, jax.Array)
    assert_type(jaxqr.linalg.qr(a, "r"), jax.Array)
    assert_type(jaxqr.eigh(a).eigenvalues, jax.Array)
    assert_type(jaxqr.distributed.qr(a, "r", mesh=mesh, axis_name="rows"), jax.Array)
