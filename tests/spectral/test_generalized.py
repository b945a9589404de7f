"""`eigh(a, b)` against SciPy and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import conditioned, dense, eps, grid, listed


def gram(root):
    return root @ root.conj().swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("n", "dtype"),
    grid([1, 3, 6, 20, 70], ["float32", "complex128", "float64"], cycle=True),
)
def test_it_agrees_with_scipy_in_any_units(rng, n, dtype):
    count, kappa, real = 9 if n < 50 else 2, 300, np.finfo(dtype).dtype
    a = dense(rng, (count, n, n), dtype)
    a += a.conj().mT
    b = np.stack([gram(conditioned(rng, (n, n), kappa**0.5, dtype)) for _ in range(count)])
    expected = [scipy.linalg.eigh(*pair)[0] for pair in zip(a + 0j, b.astype(complex), strict=True)]
    tol = 20 * kappa * eps(dtype)
    for units in np.array(
        [np.ones(n), 2.0 ** rng.integers(-50, 50, n), np.full(n, 2.0**-55)], real
    ):
        pair = [units[:, None] * y * units for y in (a, b)]
        values, v = map(np.asarray, jaxqr.eigh(*pair))
        assert_close(values, np.array(expected), tol)
        assert_close(jaxqr.eigvalsh(*pair), values, tol)
        top = np.take_along_axis(v, abs(v).argmax(1)[:, None], 1)
        assert (top == abs(top)).all()
        v = units[:, None] * v
        assert_close(v.conj().mT @ b @ v, np.stack([np.eye(n)] * count), tol)
        assert_close(a @ v, b @ v * values[:, None], tol)


@pytest.mark.parametrize(("n", "dtype"), listed([(3, "float32"), (6, "float64"), (40, "float32")]))
def test_nan_unless_b_is_positive_definite(rng, n, dtype):
    singular = gram(dense(rng, (300, n, n - 1))).astype(dtype)
    others = [-np.eye(n), np.zeros((n, n)), np.diag(np.arange(n) - 0.5), np.full((n, n), 0.1)]
    nearly = gram(conditioned(rng, (n, n), (100 * eps(dtype)) ** -0.5))
    b = np.concatenate([singular, np.array([*others, nearly], dtype)])
    values, v = map(np.asarray, jaxqr.eigh(np.eye(n, dtype=dtype), b))
    assert np.isnan(values[:-1]).all()
    assert np.isnan(v[:-1]).all()
    assert_close(values[-1], 1 / np.linalg.eigvalsh(nearly)[::-1], 0.05)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("kernel",), grid([False, True]))
def test_the_projector_of_a_cluster_has_its_derivative(rng, kernel):
    root = conditioned(rng, (4, 4), 30)

    def cluster(a, b):
        values, v = jaxqr.eigh(a, b, kernel=jnp.linalg.eigh if kernel else None)
        return values[:2].sum(), v[:, :2] @ v[:, :2].T, values[2:], v[:, 2:]

    check_derivatives(cluster, ((root * [1, 1, 2, 4]) @ root.T, gram(root)), step=1e-9, tol=1e-4)


@pytest.mark.wide
def test_a_cluster_that_rounding_has_split_in_single_precision(rng):
    roots = np.stack([conditioned(rng, (4, 4), 10) for _ in range(200)])
    pair, moves = ((roots * [1, 1, 1, 4]) @ roots.mT, gram(roots)), dense(rng, (2, *roots.shape))

    def slopes(dtype):
        def projector(a, b):
            return gram(jaxqr.eigh(a, b).eigenvectors[..., :3])

        return jax.jvp(projector, *(tuple(np.array(y, dtype)) for y in (pair, moves)))[1]

    assert_close(slopes("float32"), slopes("float64"), 1e-3)


def test_a_wrong_b_is_named():
    for function in (jaxqr.eigh, jaxqr.eigvalsh):
        with pytest.raises(ValueError, match=r"`b` got shape \(2, 2\), but `a` has shape \(3, 3\)"):
            function(np.eye(3), np.eye(2))
