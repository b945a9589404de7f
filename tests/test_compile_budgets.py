"""Compile time on the CPU follows the number of fusions, and unlike a time that count is steady."""

import jax
import pytest

import jaxqr
from benchmarks.jobs import gradient

pytestmark = [
    pytest.mark.wide,
    pytest.mark.newest,
    pytest.mark.usefixtures("on_cpu"),
    pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="the counts are those of JAX 0.12"),
]


def fit(a, b, weights=None, method="auto"):
    return jaxqr.lstsq(a, b, weights=weights, method=method).x


def slopes(function):
    return lambda *args: gradient(function, *args)


def batch(function, *shapes):
    return jax.vmap(function), [(4095, *shape) for shape in shapes]


# The function, the shapes of its arguments, and the budget: a tenth over the count of JAX 0.12.
BUDGETS = {
    "one lstsq": (fit, [(21, 3), (21,)], 44),
    "lstsq": (*batch(fit, (9, 4), (9,)), 70),
    "fast lstsq": (*batch(lambda a, b: fit(a, b, method="fast"), (9, 4), (9,)), 37),
    "wide lstsq": (*batch(fit, (3, 7), (3,)), 124),
    "grad lstsq": (*batch(slopes(fit), (9, 4), (9,)), 176),
    "weighted lstsq": (*batch(fit, (25, 2), (25,), (25,)), 157),
    "grad weighted lstsq": (*batch(slopes(fit), (25, 2), (25,), (25,)), 319),
    "grad middling lstsq": (slopes(fit), [(101, 40), (101,)], 170),
    "tall lstsq": (fit, [(21001, 60), (21001,)], 199),
    "grad large lstsq": (slopes(fit), [(301, 301), (301,)], 604),
    "solve": (*batch(jaxqr.linalg.solve, (3, 3), (3,)), 137),
    "diagnostics": (*batch(jaxqr.diagnostics, (9, 4), (9,)), 163),
    "nnls": (*batch(lambda a, b: jaxqr.nnls(a, b).x, (9, 4), (9,)), 173),
    "qr": (*batch(jaxqr.qr, (3, 3)), 38),
    "grad qr": (*batch(slopes(jaxqr.qr), (3, 3)), 80),
    "svd": (*batch(jaxqr.svd, (3, 3)), 75),
    "eigh": (*batch(jaxqr.eigh, (3, 3)), 56),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_the_number_of_fusions(name):
    function, shapes, budget = BUDGETS[name]
    with jax.enable_x64(False):
        program = jax.jit(function).lower(*(jax.ShapeDtypeStruct(s, "float32") for s in shapes))
    count = program.compile().as_text().count(" fusion(")
    assert budget / 2 < count <= budget, count
