import jax
import numpy as np
import pytest

from jaxqr._lanes.products import inner, long_outer, matmul, outer, thin_outer
from jaxqr._target import backend, thresholds
from jaxqr._transform.primitive import numpy_semantics
from tests.support.differences import assert_close
from tests.support.matrices import dense, eps


@pytest.mark.parametrize(("reflectors", "length"), [(3, 0), (3, 513), (70, 129), (70, 1021)])
def test_the_parts_of_a_long_product_hold_each_term_once(rng, reflectors, length):
    a, b = (dense(rng, (rows, length), "complex128") for rows in (5, reflectors))
    assert_close(jax.jit(long_outer)(a, b), a @ b.conj().T)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("reflectors", "limit"), [(32, 72), (100, 24)])
def test_a_long_product_of_equal_terms(rng, monkeypatch, dtype, reflectors, limit):
    """Added in turn, k equal terms lose up to k/8 eps: here 500, in parts 64 or 16."""
    monkeypatch.setattr(thresholds, "NEW_CPU_COMPILER", False)  # so that panels are split too
    u, w = dense(rng, (51, 1), dtype), dense(rng, (reflectors, 1), dtype)
    product = np.asarray(jax.jit(long_outer)(u.repeat(4096, 1), w.repeat(4096, 1)))
    assert abs(product / (4096 * u * w.T) - 1).max() < limit * eps(dtype)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize(("m", "n", "k"), [(30000, 8, 3), (90001, 8, 3), (300001, 2, 2)])
def test_a_tall_product_of_equal_terms_in_either_layout(rng, m, n, k, turn):
    u, w = dense(rng, (1, n), "float32"), dense(rng, (1, k), "float32")
    given = [turn(x.repeat(m, 0)).copy() for x in (u, w)]
    product = jax.jit(lambda *xs: inner(*(x if len(x) == m else x.T for x in xs)))(*given)
    assert abs(np.asarray(product) / (m * u.T * w) - 1).max() < 72 * eps("float32")


@pytest.mark.parametrize("shape", [(67, 131), (509, 19)])
def test_products_with_a_vector_keep_full_precision_whatever_the_caller_set(rng, shape):
    a, x, y = (dense(rng, s, "float32") for s in [shape, (shape[1], 1), (shape[0], 1)])
    products = jax.jit(lambda a, x, y: (matmul(a, x), inner(a, y), inner(y, a), outer(x.T, a)))
    with jax.default_matmul_precision("BF16_BF16_F32"):
        found = products(a, x, y)
    a = np.float64(a)
    assert_close(found, (a @ x, a.T @ y, y.T @ a, x.T @ a.T), 8 * eps("float32"))


def test_a_vector_times_many_equal_rows(rng):
    row = dense(rng, (1, 19), "float32")
    product = jax.jit(inner)(np.ones((2000, 1), "float32"), row.repeat(2000, 0))
    assert_close(product, 2000 * np.float64(row), 4 * eps("float32"))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.usefixtures("on_cpu")
def test_thin_products(rng, dtype):
    a, b, c = (dense(rng, shape, dtype) for shape in [(37, 131), (37, 3), (131, 3)])
    with backend.tracing_for(backend.BACKENDS["cpu"]), numpy_semantics():
        program = jax.jit(lambda a, b, c: (inner(a, b), thin_outer(b, c))).lower(a, b, c)
    assert program.as_text().count("dot_general") == 1
    assert "-> tensor<3x131x" in program.as_text()
    assert_close(program.compile()(a, b, c), (a.conj().T @ b, b @ c.conj().T))
