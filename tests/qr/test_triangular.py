"""`solve_triangular` beside SciPy's."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

OPTIONS = [(0, False, False), ("T", True, False), (2, False, True), ("C", True, False)]


def spoiled_elsewhere(a, lower, unit):
    """With NaN in the entries that must not be read."""
    read = np.tri(a.shape[-1], k=-unit, dtype=bool)
    return np.where(read if lower else read.T, a, np.nan)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    grid(
        [(1, 1), (4, 4), (9, 9), (70, 3, 3), (70, 8, 8), (70, 20, 20), (150, 150)],
        ["float32", "complex128"],
        OPTIONS,
        quick=[((70, 3, 3), "float32", OPTIONS[1]), ((9, 9), "complex128", OPTIONS[2])],
        cycle=True,
    ),
)
def test_agrees_with_scipy(rng, shape, dtype, options):
    n = shape[-1]
    a, b = (dense(rng, shape, dtype) / n + 2 * np.eye(n)).astype(dtype), dense(rng, (n, 11), dtype)
    found = jaxqr.solve_triangular(spoiled_elsewhere(a, *options[1:]), b, *options)
    expected = [scipy.linalg.solve_triangular(t, b, *options) for t in a.reshape(-1, n, n)]
    assert_close(found.reshape(-1, n, 11), np.stack(expected), 20 * eps(dtype))


@pytest.mark.parametrize(("options",), grid(OPTIONS[1:], quick=[(OPTIONS[2],)]))
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_read_only_the_triangle(rng, options):
    a = spoiled_elsewhere(dense(rng, (5, 5), "complex128") + 3 * np.eye(5), *options[1:])
    b = dense(rng, (5,), "complex128")
    check_derivatives(lambda a, b: jaxqr.solve_triangular(a, b, *options), (a, b), order=2)


def test_units_of_rows_and_columns_and_singular_members():
    a = np.float32(
        [
            [[1e-30, 1e-30], [0, 1]],  # a product of 1e-50
            [[1e30, 1e-30], [0, 1e-30]],
            [[1, 1], [0, 0]],
            [[0, 1], [0, 1]],
            [[np.inf, 1], [0, 1]],
        ]
    )
    b = np.float32([[0, 1e-20], [3, 1], [1, 0], [1, 1], [1, 1]])
    x = np.asarray(jax.vmap(jaxqr.solve_triangular)(a, b))
    np.testing.assert_allclose(x[:2], [[-1e-20, 1e-20], [2e-30, 1e30]], rtol=1e-6)
    assert np.isnan(x[2:]).all()


@pytest.mark.usefixtures("unoptimised")
def test_l_alone_gives_its_gram_matrix_an_exact_derivative_at_deficient_rank(rng):
    a = dense(rng, (3, 5), "complex128")
    a[0], a[2] = 0, 2 * a[1]

    def gram(a):
        lower = jaxqr.lq(a, "l")
        return lower @ lower.conj().T

    assert_close(gram(a), a @ a.conj().T)
    check_derivatives(gram, (a,))
