"""float64 on a TPU, in a model: its program runs on the CPU, with results rounded to 48 bits."""

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr._target.floats import PAIR
from tests.support import exact
from tests.support.accelerators import as_on_tpu, in_tpu_model
from tests.support.differences import assert_close
from tests.support.matrices import conditioned, dense, grid

pytestmark = pytest.mark.usefixtures("unoptimised")

# All that float32's range holds with every digit, and with room for a sum of a few entries.
SCALES = 2.0 ** np.array([-75, -50, -30, -17, -12, 0, 29, 60, 120])[:, None, None]


def singular(rng, count, m, n, dtype="float64"):
    """Each of rank min(m, n) − 1, at one of the scales. Also returns the scales."""
    k, scales = min(m, n) - 1, np.resize(SCALES, (count, 1, 1))
    return dense(rng, (count, m, k), dtype) @ dense(rng, (count, k, n), dtype), scales


def test_the_model_has_48_bits_and_the_range_of_float32():
    x = np.array([1, 2.0**100, 2.0**-100])
    third, square = in_tpu_model(lambda x: (x / (x + x + x) * x, x * x))(x)
    assert np.array_equal(third, as_on_tpu(x / 3))
    assert 2.0**-52 < abs(third[0] * 3 - 1) < 2.0**-47 < 2.0**-30 < abs(third[2] * 3 / x[2] - 1)
    assert square.tolist() == [1, np.inf, 0]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(4, 7), (12, 6)], ["complex128", "float64"], quick=[((8, 4), "float64")], cycle=True),
)
def test_a_singular_fit_gets_its_rank_at_any_scale(rng, shape, dtype):
    (a, scales), b = singular(rng, 2000, *shape, dtype), dense(rng, (2000, shape[0], 1), dtype)
    x, _, rank = map(np.asarray, in_tpu_model(jaxqr.lstsq)(a * scales, b * scales))
    assert (rank == min(shape) - 1).all()
    expected = np.linalg.pinv(a, 1e-10) @ b
    assert (abs(x - expected).max((1, 2)) < 1e-9 * abs(expected).max((1, 2))).all()


@pytest.mark.wide
def test_tolerances_outside_the_kernels_follow_too(rng):
    a, scales = singular(rng, 200, 3, 3)

    def everything(a):
        return jaxqr.linalg.matrix_rank(a), jaxqr.project(a, a), jaxqr.linalg.inv(a)

    rank, projected, inverse = map(np.asarray, in_tpu_model(everything)(a * scales))
    assert (rank == 2).all()
    assert_close(projected / scales, a)
    assert np.isnan(inverse).all()


@pytest.mark.parametrize(("dtype",), grid(["float64", "complex128"]))
def test_refinement_reaches_the_last_digit(rng, dtype):
    kappas = np.geomspace(1, 1e6, 12)
    a = as_on_tpu(np.stack([conditioned(rng, (7, 3), kappa, dtype) for kappa in kappas]))
    b = as_on_tpu(dense(rng, (12, 7, 1), dtype))
    found = in_tpu_model(lambda a, b: jaxqr.lstsq(a, b, method="qr", refine=True).x)(a, b)
    for x, a_i, b_i in zip(np.asarray(found)[..., 0], a, b, strict=True):
        expected = exact.solve(a_i, b_i)
        assert abs(x - expected).max() <= PAIR.eps * abs(expected).max()


@pytest.mark.parametrize(("n",), grid([3, 70]))
def test_iterations_converge_at_any_scale(rng, n):
    """The larger order divides and conquers, which needs the most of the range."""
    a, scales = singular(rng, len(SCALES), n, n)
    a = a + a.mT if n == 3 else (a + a.mT) / n
    values, v = map(np.asarray, in_tpu_model(jaxqr.eigh)(a * scales))
    assert_close(values / scales[..., 0], np.linalg.eigvalsh(a), 20 * PAIR.eps)
    assert_close(v * (values[:, None] / scales) @ v.mT, a, 20 * PAIR.eps)


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_q_stays_orthogonal_as_rounding_errors_fade_away(platform):
    """Each step leaves eps times as much of this matrix, and the last numbers lack digits.

    So do the subnormal numbers of a GPU, for which the model stands in here.
    """
    q, _ = in_tpu_model(jaxqr.qr, platform)(np.ones((20, 9)))
    assert_close(q.T @ q, np.eye(9), 20 * PAIR.eps)


@pytest.mark.usefixtures("on_cpu")
def test_one_export_has_the_arithmetic_of_each_platform():
    """A singular value that a TPU cannot tell from zero, and the CPU can."""
    a = np.diag([1, 2.0**-47])
    both = jax.export.export(jax.jit(jaxqr.linalg.matrix_rank), platforms=["tpu", "cpu"])(a)
    assert (both.call(a), in_tpu_model(jaxqr.linalg.matrix_rank)(a)) == (2, 1)
