"""Temporary memory stays within six times a large input, as the compiler counts it."""

import jax
import pytest

import jaxqr
from tests.support.matrices import grid

pytestmark = [pytest.mark.newest, pytest.mark.usefixtures("on_cpu")]

FUNCTIONS = {
    "qr": lambda a: jaxqr.qr(a).Q,
    "qr_pivoted": lambda a: jaxqr.qr_pivoted(a).Q,
    "lstsq": lambda a: jaxqr.lstsq(a, a[:, 0]).x,
}


def copies(function, shape):
    a = jax.ShapeDtypeStruct(shape, "float32")
    return jax.jit(function).lower(a).compile().memory_analysis().temp_size_in_bytes / (4 * a.size)


@pytest.mark.wide
@pytest.mark.parametrize(
    ("name", "shape"), [("qr", (601, 601)), ("lstsq", (601, 601)), ("qr_pivoted", (20011, 15))]
)
def test_values(name, shape):
    assert copies(FUNCTIONS[name], shape) <= 6


@pytest.mark.parametrize(
    ("name", "shape"),
    grid(["lstsq"], [(10_000_000, 16), (61, 5003)], quick=[("qr", (10_000_000, 16))]),
)
def test_gradients(name, shape):
    assert copies(jax.grad(lambda a: (FUNCTIONS[name](a) ** 3).sum()), shape) <= 6


@pytest.mark.wide
@pytest.mark.parametrize("ridge", [None, 0.1])
def test_a_hessian_product_of_a_wide_fit(ridge):
    gradient = jax.grad(lambda a: (jaxqr.lstsq(a, a[:, 0], ridge=ridge).x ** 3).sum())
    assert copies(lambda a: jax.jvp(gradient, (a,), (a * a,))[1], (5, 20_000)) <= 40
