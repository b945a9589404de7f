import jax
import numpy as np
import pytest

import jaxqr
from tests.support.differences import assert_close
from tests.support.matrices import dense, grid


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(6, 3), (3, 5), (4, 4), (90, 40), (3, 0)],
        ["float64", "complex128"],
        quick=[((6, 3), "complex128")],
        cycle=True,
    ),
)
def test_products_and_solutions(rng, shape, dtype):
    a, x = dense(rng, shape, dtype), dense(rng, (shape[0], 2), dtype)
    factor, (q, r) = jaxqr.qr_factor(a), map(np.asarray, jaxqr.qr(a, "complete"))
    assert_close(factor.R, r[: min(shape)])
    assert_close(jaxqr.apply_q(factor, x), q @ x)
    assert_close(jaxqr.apply_q(factor, x[:, 0], adjoint=True), q.conj().T @ x[:, 0])
    assert_close(jaxqr.qr_solve(factor, x), np.linalg.lstsq(a, x)[0])


def test_singular_matrix_gives_nan():
    factor = jaxqr.qr_factor(np.array([[1.0, 2], [2, 4], [3, 6]]))
    assert np.isnan(jaxqr.qr_solve(factor, np.ones(3))).all()


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_a_huge_column_does_not_make_a_wide_factor_singular(rng):
    a, b = dense(rng, (20, 4, 9), "float32"), dense(rng, (20, 4, 1), "float32")
    a[..., 1] *= 1e7
    a[0, 3] = a[0, 2]
    x = np.asarray(jaxqr.qr_solve(jaxqr.qr_factor(a), b))
    assert np.isnan(x[0]).all()
    assert_close(x[1:], np.linalg.pinv(np.float64(a[1:])) @ b[1:], 1e-5)


def test_memory_is_linear_in_the_rows():
    a = jax.ShapeDtypeStruct((20000, 4), "float32")
    gradient = jax.grad(lambda a: jaxqr.apply_q(jaxqr.qr_factor(a), a[:, 0]).sum())
    assert (
        jax.jit(gradient).lower(a).compile().memory_analysis().temp_size_in_bytes < 20 * 4 * a.size
    )


@pytest.mark.parametrize(("shape",), grid([(6, 3), (3, 6)], quick=[((6, 3),)]))
@pytest.mark.usefixtures("unoptimised")
def test_a_wider_b_does_not_make_a_singular_factor_regular(rng, shape):
    singular = dense(rng, (shape[0], 2)) @ dense(rng, (2, shape[1]))
    a, b = np.float32([singular, dense(rng, shape)]), dense(rng, shape[:1])
    x = jaxqr.qr_solve(jaxqr.qr_factor(a), b)
    assert np.isnan([x[0], jaxqr.qr_solve(jaxqr.qr_factor(a), np.float32(b))[0]]).all()
    assert_close(x[1], np.linalg.pinv(np.float64(a[1])) @ b, 1e-5)
