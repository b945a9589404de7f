"""The program that a GPU is given, run on the CPU, on matrices that are hard or large.

test_transformations.py runs that of every public function on ordinary ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqr
from tests.spectral import checks
from tests.support import matrices, ratios
from tests.support.accelerators import exported, on_gpu
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, grid, of_rank


@pytest.mark.parametrize(
    ("shape", "dtype"), grid([(600, 70), (5000, 5)], ["complex64", "float32"], cycle=True)
)
def test_large_factorizations(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for member in zip(types, a, *map(np.asarray, on_gpu(jaxqr.qr)(a)), strict=True):
        ratios.check_qr(*member)


@pytest.mark.wide
def test_a_tall_fit_of_any_rank(rng):
    shape = 70_000, 4  # more rows than one block of TSQR holds
    a = np.stack([of_rank(rng, shape, 4), of_rank(rng, shape, 2), np.ones(shape)])
    b = dense(rng, (shape[0], 1))
    x, _, rank = on_gpu(jaxqr.lstsq)(a, b)
    assert rank.tolist() == [4, 2, 1]
    assert_close(x, np.linalg.pinv(a, 1e-10) @ b)


def test_each_member_iterates_until_it_converges(rng):
    types = matrices.eigenvalue_types(rng, 3, "float32")
    a = matrices.stack(types, "float32")
    a = a / 2 + a.mT / 2
    for member in zip(types, a, *map(np.asarray, on_gpu(jaxqr.eigh)(a)), strict=True):
        checks.check_eigh(*member)


@pytest.mark.usefixtures("unoptimised")
def test_a_lone_matrix_and_its_fallback(rng):
    a, b = of_rank(rng, (3, 2), 1), dense(rng, (3,))
    program = exported(lambda a: jaxqr.lstsq(a, b).x, "cuda", a)
    for matrix in a, a + np.eye(3, 2):
        assert_close(program.call(matrix), np.linalg.pinv(matrix, 1e-10) @ b)


@pytest.mark.parametrize(
    ("shape", "weighted"), grid([(3, 2), (2, 3)], [False, True], quick=[((3, 2), False)])
)
@pytest.mark.parametrize("backend", ["accelerator"], indirect=True)
@pytest.mark.usefixtures("unoptimised", "backend")
def test_second_derivatives_of_a_fit_that_may_be_factored_again(rng, shape, weighted):
    """Its two kernels take these numbers in different units. It has too many sides to be fused."""

    def fit(a, b, weights):
        return jaxqr.lstsq(50 * a, b, weights=50 + weights if weighted else None).x

    m = shape[0]
    check_derivatives(fit, (dense(rng, shape), dense(rng, (m, 21)), dense(rng, (m,))), order=2)


def test_an_export_for_several_platforms_keeps_the_hints_to_the_cpu():
    def barriers(*platforms):
        program = jax.export.export(jax.jit(jaxqr.qr), platforms=platforms)(np.ones((99, 3, 2)))
        return program.mlir_module().count("optimization_barrier")

    assert barriers("cuda", "rocm", "tpu") == 0 < barriers("cpu") == barriers("tpu", "cpu", "cuda")


@pytest.mark.usefixtures("unoptimised")
def test_the_model_has_the_faults_of_a_gpu(rng):
    assert np.signbit(on_gpu(jnp.abs)(np.array([-np.nan, -1]))).tolist() == [True, False]
    x, y = abs(dense(rng, (2, 1000), "float32"))
    for found, exact in (on_gpu(jnp.divide)(x, y), x / y), (on_gpu(jnp.sqrt)(x), np.sqrt(x)):
        assert 0 < np.max(abs(np.asarray(found) - exact) / np.spacing(exact)) <= 2


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_the_model_rounds_a_product_before_it_adds_it(rng, dtype):
    x, y = dense(rng, (2, 1000), dtype)
    product = x * y if x.dtype.kind == "f" else x.real * y + x.imag * (1j * y)
    assert not np.any(on_gpu(lambda x, y, z: x * y - z)(x, y, product))


@pytest.mark.parametrize(("shape",), grid([(8, 4), (20, 6), (2100, 4)], quick=[((20, 6),)]))
@pytest.mark.usefixtures("unoptimised", "no_light_fits")
def test_a_nan_of_either_sign_sends_a_fit_to_the_fallback(rng, shape):
    a, b = np.float64(rng.integers(-3, 4, (9, *shape))), dense(rng, (shape[0], 1))
    a[:, :, 1] = a[:, :, 0]
    x, _, rank = on_gpu(jaxqr.lstsq)(a, b)
    assert (rank == shape[1] - 1).all()
    assert_close(x, np.linalg.pinv(a, 1e-10) @ b)


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_a_nan_of_either_sign_sends_a_tall_factorization_to_the_fallback(rng):
    a = np.ones((3, 2100, 4))
    a[1, :, 2], a[2, :, 2:] = 0, dense(rng, (2100, 2))
    for member in zip(a, *map(np.asarray, on_gpu(jaxqr.qr)(a)), strict=True):
        ratios.check_qr("dependent", *member)
    assert_close(on_gpu(jaxqr.svd)(a).S, np.linalg.svd(a, compute_uv=False))


def root_by_newton(x):
    """It never ends at zero."""
    return lax.while_loop(lambda y: abs(y * y - x) >= 1e-9 * x, lambda y: (y + x / y) / 2, x)


def transposed(x):
    square = jnp.array([[0.0, 1], [2, 3]]) * x
    return lax.broadcast_in_dim(square, (2, 2, 1), (1, 0))[0, 1, 0]


def least_unsigned(x):
    return x * jnp.argmin(jnp.array([1, 0, 2], "uint32") * x.astype("uint32")).astype(x.dtype)


def upper_half(x):
    return lax.bitcast_convert_type(x, "uint32")[1].astype(x.dtype)


@pytest.mark.parametrize(
    "f",
    [
        root_by_newton,
        *(
            pytest.param(f, marks=pytest.mark.wide)
            for f in (transposed, least_unsigned, upper_half)
        ),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_any_function_of_a_matrix(f):
    values = np.array([1.1, 9, 400])
    found = on_gpu(lambda a: jaxqr.matrix_function(f, a))(np.diag(values))
    assert_close(found, np.diag(jax.vmap(f)(values)), 1e-8)
