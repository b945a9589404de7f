"""The program that a GPU is given, run on the CPU, on matrices that are hard or large.

test_transformations.py runs that of every public function on ordinary ones.
"""

import jax
import numpy as np
import pytest

import jaxqr
from tests.spectral import checks
from tests.support import matrices, ratios
from tests.support.accelerators import exported, on
from tests.support.differences import assert_close
from tests.support.matrices import dense, grid, of_rank


@pytest.mark.parametrize(
    ("shape", "dtype"), grid([(600, 70), (5000, 5)], ["complex64", "float32"], cycle=True)
)
def test_large_factorizations(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    for member in zip(types, a, *map(np.asarray, on("cuda", jaxqr.qr)(a)), strict=True):
        ratios.check_qr(*member)


@pytest.mark.wide
def test_a_tall_fit_of_any_rank(rng):
    shape = 70_000, 4  # more rows than one block of TSQR holds
    a = np.stack([of_rank(rng, shape, 4), of_rank(rng, shape, 2), np.ones(shape)])
    b = dense(rng, (shape[0], 1))
    x, _, rank = on("cuda", jaxqr.lstsq)(a, b)
    assert rank.tolist() == [4, 2, 1]
    assert_close(x, np.linalg.pinv(a, 1e-10) @ b)


def test_each_member_iterates_until_it_converges(rng):
    types = matrices.eigenvalue_types(rng, 3, "float32")
    a = matrices.stack(types, "float32")
    a = a / 2 + a.mT / 2
    for member in zip(types, a, *map(np.asarray, on("cuda", jaxqr.eigh)(a)), strict=True):
        checks.check_eigh(*member)


@pytest.mark.usefixtures("unoptimised")
def test_a_lone_matrix_and_its_fallback(rng):
    a, b = of_rank(rng, (3, 2), 1), dense(rng, (3,))
    program = exported(lambda a: jaxqr.lstsq(a, b).x, "cuda", a)
    for matrix in a, a + np.eye(3, 2):
        assert_close(program.call(matrix), np.linalg.pinv(matrix, 1e-10) @ b)


def test_an_export_for_several_platforms_keeps_the_hints_to_the_cpu():
    def barriers(*platforms):
        program = jax.export.export(jax.jit(jaxqr.qr), platforms=platforms)(np.ones((99, 3, 2)))
        return program.mlir_module().count("optimization_barrier")

    assert barriers("cuda", "rocm", "tpu") == 0 < barriers("cpu") == barriers("tpu", "cpu", "cuda")
