"""`linalg.solve` and `linalg.inv` on badly scaled, nearly singular and singular matrices."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr import linalg
from tests.support.matrices import dense, eps, grid

COUNT = 70


def patterns(rng, n, dtype):
    """Dense, banded, triangular and sparse matrices. Zeros are what misleads a scaling."""
    g, identity = dense(rng, (COUNT, n, n), dtype), np.eye(n)
    offset = np.subtract.outer(range(n), range(n))
    sparse = np.where(rng.random(g.shape) < 2 / n, g / 2, 0) + 3 * identity
    yield from (g, sparse[:, rng.permutation(n)])
    for kept in abs(offset) == 1, offset == 1, offset == -1, offset > 0, offset < 0:
        yield np.where(kept, g / 2 / np.sqrt(kept.sum(1).max()), 0) + 2 * identity


@pytest.mark.parametrize(
    ("n", "dtype"), grid([3, 8, 33], ["float32", "complex128"], quick=[(3, "float32")])
)
def test_the_units_of_rows_and_columns_cost_no_more_than_in_lu(rng, n, dtype):
    reach = np.finfo(dtype).maxexp // 3

    def units(bits):
        return 2.0 ** rng.integers(-bits, bits + 1, (COUNT, n, 1))

    for c in patterns(rng, n, dtype):
        c, y = c.astype(dtype), dense(rng, (COUNT, n, 2), dtype)
        exact, both = np.linalg.solve(c.astype("D"), y), units(reach // 2)
        spreads = [(0, 0), (6, 0), (reach, 0), (0, reach), (10, 10)]
        for rows, columns in [*(map(units, pair) for pair in spreads), (both, both)]:
            a, b = (rows * c * columns.mT).astype(dtype), (rows * y).astype(dtype)
            ours, lu = (
                abs(np.asarray(solve(a, b)) * columns - exact).max((1, 2)) / abs(exact).max((1, 2))
                for solve in (linalg.solve, jnp.linalg.solve)
            )
            limit = eps(dtype) * np.linalg.cond(c)
            assert (ours / limit).max() < max(20, (lu / limit).max())


@pytest.mark.parametrize(("n",), grid([3, 8, 70], quick=[(3,)]))
def test_nan_only_where_rounding_hides_the_difference_from_singular(rng, n):
    b = dense(rng, (COUNT, n, 2), "float32")
    singular = rng.integers(-3, 4, (COUNT, n, n - 1)) @ rng.integers(-3, 4, (COUNT, n - 1, n))
    singular[0], singular[1, 0], b[1, 0] = 0, 0, 0
    assert np.isnan(linalg.solve(np.float32(singular), b)).all()

    u, v = np.linalg.qr(dense(rng, (2, COUNT, n, n)))[0]
    a = np.float32(u * np.geomspace(1, 1e-6, n) @ v).astype(float)
    x = np.asarray(linalg.solve(np.float32(a), b))
    assert (abs(a @ x - b) < 4 * eps("float32") * (abs(a) @ abs(x) + abs(b))).all()


@pytest.mark.wide
def test_the_inverse_of_a_bidiagonal_matrix_keeps_every_entry(backend):
    a = np.float32(np.eye(4) + 1e10 * np.eye(4, k=-1))
    exact = np.tril((-1e10) ** np.tril(np.subtract.outer(range(4), range(4))))
    found = np.asarray(linalg.inv(np.stack([a, a.T] * 10)))
    np.testing.assert_allclose(found, np.stack([exact, exact.T] * 10), rtol=1e-6, atol=1e-30)
