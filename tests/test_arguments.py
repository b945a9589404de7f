"""The mistakes that users make get a message that names the argument and the fix."""

import jax
import numpy as np
import pytest

import jaxqr
from tests.support.compiles import compilations

A, B, R = np.ones((4, 2)), np.ones(4), np.eye(2)

MISTAKES = {
    "1-D matrix": (lambda: jaxqr.qr(B), ValueError, r"`a` got shape \(4,\).*a\[:, None\]"),
    "unknown mode": (
        lambda: jaxqr.qr(A, "economic"),
        ValueError,
        "`mode` got 'economic'.*'reduced'",
    ),
    "traced mode": (
        lambda: jax.jit(jaxqr.qr)(A, 1),
        TypeError,
        "`mode` is static.*static_argnames",
    ),
    "strings": (lambda: jaxqr.qr(np.array([["x"]])), TypeError, "`a` got dtype <U1.*numbers"),
    "long double": (lambda: jaxqr.qr(A.astype(np.longdouble)), TypeError, "float32, float64"),
    "two tolerances": (lambda: jaxqr.linalg.pinv(A, 1, rcond=1), ValueError, "`rtol` and `rcond`"),
    "not square": (lambda: jaxqr.linalg.solve(A, B), ValueError, "`a` got shape.*square"),
    "no such name": (lambda: jaxqr.linalg.expm, AttributeError, "'expm'"),
    "array for an option": (lambda: jaxqr.qr(A, B), TypeError, "`mode` got an array"),
    "unknown trans": (lambda: jaxqr.solve_triangular(R, R, "H"), ValueError, "`trans` got 'H'"),
    "rotation of a tall A": (lambda: jaxqr.polar(A, proper=True), ValueError, "real square"),
    "complex rotation": (lambda: jaxqr.polar(1j * R, proper=True), ValueError, "real square"),
    "kernel by name": (lambda: jaxqr.qr(A, kernel="lapack"), TypeError, "`kernel` got a str"),
    "kernel and method": (
        lambda: jaxqr.eigh(R, method="qr", kernel=jax.numpy.linalg.eigh),
        ValueError,
        "`kernel` cannot be combined with `method='qr'`",
    ),
    "kernel of complete factors": (
        lambda: jaxqr.qr(A, kernel=jax.scipy.linalg.qr),
        ValueError,
        r"`kernel`.*returned float64 of shape \(4, 4\).*Q of shape \(4, 2\)",
    ),
    "kernel of values alone": (
        lambda: jaxqr.svd(A, kernel=jax.numpy.linalg.svdvals),
        ValueError,
        r"returned float64 of shape \(2,\)\. Pass a function that returns U",
    ),
    "kernel with swapped results": (
        lambda: jaxqr.eigh(R, kernel=jax.lax.linalg.eigh),
        ValueError,
        r"eigenvalues of shape \(2,\)",
    ),
    "not linear": (
        lambda: jax.linear_transpose(lambda b: jaxqr.lstsq(A, b).residuals, B)(1.0),
        NotImplementedError,
        "not linear",
    ),
    "None": (lambda: jaxqr.qr(None), TypeError, "`a` got a NoneType"),
    "ragged list": (lambda: jaxqr.qr([[1, 2], [3]]), TypeError, "`a` got a list"),
    "misspelt method": (lambda: jaxqr.qr(A, method="housholder"), ValueError, "'householder'"),
    "method of eigh": (lambda: jaxqr.eigh(A[:2, :2], method="svd"), ValueError, "'auto', 'qr'"),
    "method of covariance": (lambda: jaxqr.covariance(A, method="lu"), ValueError, "'pivoted'"),
    "masked array": (
        lambda: jaxqr.lstsq(A, np.ma.masked_array(B, [0, 1, 0, 0])),
        TypeError,
        "`b` got a masked array.*`weights`",
    ),
    "negative band": (lambda: jaxqr.qr_banded(A, -1), ValueError, "`subdiagonals` got -1"),
    "not a factor": (lambda: jaxqr.apply_q(A, B), TypeError, "`factor`.*qr_factor"),
    "swapped factors": (lambda: jaxqr.qr_delete(R, A, 0), ValueError, "`q` has shape"),
    "insert past the end": (lambda: jaxqr.qr_insert(A, R, R, 5), ValueError, "`k` got 5.*-4 to 4"),
    "delete past the end": (lambda: jaxqr.qr_delete(A, R, 2, 1, "col"), ValueError, "`k` got 2"),
    "delete too many": (lambda: jaxqr.qr_delete(A, R, 3, 2), ValueError, "`p` got 2.*0 to 1"),
    "fractional index": (lambda: jaxqr.qr_delete(A, R, 0.5), TypeError, "`k` got 0.5"),
    "unequal ranks": (lambda: jaxqr.qr_update(A, R, B, R), ValueError, "`u` has 1 columns"),
    "long row": (lambda: jaxqr.append_rows(R, B), ValueError, r"`rows` got shape \(4,\)"),
    "swapped": (lambda: jaxqr.lstsq(B, A), ValueError, r"`a` got shape \(4,\)"),
    "short b": (lambda: jaxqr.lstsq(A, B[:3]), ValueError, r"`b` got shape \(3,\).*\(4,\)"),
    "batch of vectors": (
        lambda: jaxqr.lstsq(np.ones((3, 4, 2)), np.ones((3, 4))),
        ValueError,
        r"b\[..., None\]",
    ),
    "unequal batches": (
        lambda: jaxqr.lstsq(np.ones((3, 4, 2)), np.ones((5, 4, 1))),
        ValueError,
        r"`a` has \(3,\), `b` has \(5,\)",
    ),
}


@pytest.mark.parametrize(("call", "error", "message"), MISTAKES.values(), ids=MISTAKES)
def test_message(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("dtype", ["bool", "int8", "int32", "int64", "uint64"])
def test_integers_promote_as_in_jax(dtype):
    a = np.eye(2, dtype=dtype)
    with jax.numpy_dtype_promotion("standard"):
        expected = jax.eval_shape(jax.numpy.linalg.qr, a).R.dtype
    assert jax.eval_shape(jaxqr.qr, a).R.dtype == expected


@pytest.mark.parametrize("function", [jaxqr.lstsq, jaxqr.linalg.solve, jaxqr.linalg.lstsq])
def test_a_call_outside_jit_is_one_program(function, caplog):
    jax.clear_caches()
    assert compilations(caplog, lambda: function(np.ones((1, 1)), np.ones(1))) == 1


def test_lists_and_mixed_dtypes():
    x = jaxqr.lstsq([[1, 0], [0, 2]], np.complex64([1j, 4])).x
    np.testing.assert_allclose(x, [1j, 2])


def test_float64_data_with_x64_off():
    with jax.enable_x64(False):
        x = jaxqr.lstsq(np.eye(3, 2), np.arange(3.0)).x
    assert x.dtype == "float32"
    np.testing.assert_allclose(x, [0, 1])
