"""Gram-Schmidt, Givens, banded and LQ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support import matrices, ratios
from tests.support.differences import assert_close
from tests.support.matrices import DTYPES, dense, grid

STABLE = ["givens", "cgs2"]
METHODS = [*STABLE, "cgs", "mgs"]
SHAPES = [(1, 1), (2, 3), (10, 5), (5, 10), (70, 50)]


@pytest.mark.parametrize(
    ("method", "shape", "dtype"),
    grid(
        METHODS, SHAPES, DTYPES[::3], quick=[(m, (10, 5), "float32") for m in METHODS], cycle=True
    ),
)
def test_lapack_ratios(rng, method, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for name, a_i, q, r in zip(types, a, *map(np.asarray, jaxqr.qr(a, method=method)), strict=True):
        if method in STABLE or name in ("identity", "kappa 2", "zero", "ones", "zero columns"):
            ratios.check_qr(name, a_i, q, r)
        elif method == "mgs" or shape[0] >= shape[1]:
            ratios.below(30, name, residual=ratios.qr_residual(a_i, q, r))


@pytest.mark.parametrize("method", ["auto", "householder", *METHODS])
def test_worked_example_and_zero_column(method):
    a = np.array([[[2.0, 1], [2, 1], [1, 5]], [[0, 3], [0, 4], [0, 0]]])
    q, r = map(np.asarray, jaxqr.qr(a, method=method))
    root = np.sqrt(18)
    assert_close(q[0], np.array([[2 / 3, -1 / root], [2 / 3, -1 / root], [1 / 3, 4 / root]]))
    assert_close(r[0], np.array([[3, 3], [0, root]]))
    ratios.check_qr("zero column", a[1], q[1], r[1])


@pytest.mark.parametrize(
    ("method", "mode", "shape"),
    grid(
        METHODS,
        ["complete", "r"],
        [(6, 3), (3, 5)],
        quick=[("givens", "complete", (6, 3)), ("mgs", "r", (3, 5))],
        cycle=True,
    ),
)
@pytest.mark.usefixtures("unoptimised")
def test_every_method_gives_the_same_factors_and_derivatives(rng, method, mode, shape):
    a, e = dense(rng, shape, "complex128"), dense(rng, shape, "complex128")
    ours, reference = (
        jax.jvp(lambda a, m=m: jaxqr.qr(a, mode, method=m), (a,), (e,))
        for m in (method, "householder")
    )
    assert_close(ours, reference)


@pytest.mark.parametrize("shape", [(3, 3), pytest.param((3, 5), marks=pytest.mark.wide)])
@pytest.mark.usefixtures("unoptimised")
def test_a_small_last_pivot_does_not_spoil_the_derivative_of_a_square_q(rng, shape):
    """The last column of a real Q follows from the others. The judge is JAX's rule in float64."""

    def slopes(qr, a, e):
        def loss(a):
            return jnp.sin(3 * qr(a).Q ** 2).sum()

        return jax.jvp(loss, (a,), (e,))[1], jax.grad(loss)(a)

    a, e = dense(rng, shape, "float32"), dense(rng, shape, "float32")
    a[:, 2] *= 1e-6
    expected = jax.jit(slopes, static_argnums=0)(jnp.linalg.qr, a.astype("d"), e.astype("d"))
    assert_close(jax.jit(slopes, static_argnums=0)(jaxqr.qr, a, e), expected, 1e-5)


@pytest.mark.parametrize(
    ("method", "power"), [("cgs", 2), ("mgs", 1), ("cgs2", 0), ("givens", 0), ("householder", 0)]
)
def test_loss_of_orthogonality_grows_as_known(rng, method, power):
    kappas = np.geomspace(1e2, 1e7, 11)
    a = np.stack([matrices.conditioned(rng, (30, 10), kappa) for kappa in kappas])
    q = np.asarray(jaxqr.qr(a, method=method).Q)
    loss = np.linalg.norm(np.eye(10) - q.mT @ q, 2, axis=(1, 2))
    assert abs(np.polyfit(np.log(kappas), np.log(loss), 1)[0] - power) < 0.3
    assert (loss < 30 * matrices.eps("float64") * kappas**power).all()


@pytest.mark.parametrize("method", METHODS)
def test_lauchli_matrix(method):
    a = np.vstack([np.ones(3), 1e-4 * np.eye(3)]).astype("float32")
    q = np.asarray(jaxqr.qr(a, method=method).Q)
    assert abs(q[:, 1] @ q[:, 2] - (0.5 if method == "cgs" else 0)) < 1e-3


@pytest.mark.parametrize(
    ("shape", "band"),
    grid([(7, 7), (9, 4), (4, 9)], [0, 1, 2, 20], quick=[((7, 7), 1), ((9, 4), 2)]),
)
@pytest.mark.usefixtures("unoptimised")
def test_banded_ignores_what_is_below_the_band(rng, shape, band):
    a = np.triu(dense(rng, shape, "complex128"), -band)
    spoiled = np.where(np.triu(np.ones(shape, bool), -band), a, np.nan)
    assert_close(jaxqr.qr_banded(spoiled, band, "complete"), jaxqr.qr(a, "complete"))


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_lq(rng, mode):
    a = dense(rng, (3, 5), "complex64")
    lower, q = map(np.asarray, jaxqr.lq(a, mode))
    assert len(q) == (3 if mode == "reduced" else 5)
    ratios.check_qr("lq", a.conj().T, q.conj().T, lower.conj().T)
