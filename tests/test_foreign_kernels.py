"""With ``kernel=`` JAX's own routines give our results and our derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, grid

pytestmark = pytest.mark.usefixtures("unoptimised")

CALLS = {
    "qr": (jaxqr.qr, jnp.linalg.qr, (5, 3)),
    "qr r": (functools.partial(jaxqr.qr, mode="r"), jnp.linalg.qr, (3, 5)),
    "qr complete": (functools.partial(jaxqr.qr, mode="complete"), jnp.linalg.qr, (5, 3)),
    "lq": (jaxqr.lq, jnp.linalg.qr, (3, 5)),
    "eigh": (jaxqr.eigh, jnp.linalg.eigh, (4, 4)),
    "svd": (jaxqr.svd, jnp.linalg.svd, (5, 3)),
    "svd full": (functools.partial(jaxqr.svd, full_matrices=True), jnp.linalg.svd, (3, 5)),
    "polar": (jaxqr.polar, lambda a: jnp.linalg.svd(a, full_matrices=False), (3, 5)),
    "exp": (functools.partial(jaxqr.matrix_function, jnp.exp), jnp.linalg.eigh, (4, 4)),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    grid(CALLS, ["complex128"], quick=[(name, "float64") for name in ("qr", "eigh", "svd")]),
)
def test_the_results_and_the_derivatives_are_ours(rng, name, dtype):
    function, kernel, shape = CALLS[name]
    a = dense(rng, (3, *shape), dtype)
    a[1, 0, -1] = np.inf
    found, expected = jax.device_get((function(a, kernel=kernel), function(a)))
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(x[::2], y[::2])
        assert np.array_equal(np.isnan(x[1]), np.isnan(y[1])) and np.isnan(x[1]).any()
    check_derivatives(lambda a: function(a, kernel=kernel), (a[0],), 1 + (dtype == "complex128"))


def test_derivatives_are_right_where_those_of_the_routine_are_not():
    def functions(a):
        r = jaxqr.qr(a[:, ::-1], "r", kernel=jnp.linalg.qr)
        rotation = jaxqr.polar(a, proper=True, kernel=jnp.linalg.svd).U
        return r.T @ r, jaxqr.matrix_function(jnp.exp, a, kernel=jnp.linalg.eigh), rotation

    check_derivatives(functions, (np.diag([1.0, 1, 0]),))


@pytest.mark.parametrize("name", ["qr r", "eigh", "svd"])
@pytest.mark.usefixtures("on_cpu")
def test_the_routine_replaces_every_loop_of_ours(name):
    function, kernel, shape = CALLS[name]
    text = jax.jit(functools.partial(function, kernel=kernel)).lower(np.ones(shape)).as_text()
    assert "lapack" in text and "stablehlo.while" not in text


@pytest.mark.parametrize(("name",), grid(["qr", "eigh", "svd"], quick=[]))
def test_any_scale_and_a_routine_that_fails(rng, name):
    function, kernel, shape = CALLS[name]
    a = dense(rng, (2, *shape), "float32") * np.float32([[[2.0**-110]], [[2.0**124]]])
    for x, y in zip(function(a, kernel=kernel), function(a), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-3)

    def failing(a, **options):
        first, *rest = kernel(a, **({"full_matrices": False} if name == "svd" else {}))
        return first.at[0].set(jnp.nan), *rest

    assert np.isnan(function(a, kernel=failing)[0]).reshape(2, -1).any(1).all()


def test_a_routine_that_closes_over_a_differentiated_value(rng):
    def size(a):
        return jaxqr.qr(a, "r", kernel=lambda b: jnp.linalg.qr(b + 0 * a))[0, 0]

    a = dense(rng, (3, 1))
    assert_close(jax.grad(size)(a), a / np.linalg.norm(a))
