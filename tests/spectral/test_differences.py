"""The derivatives of `matrix_function` at every gap, for flat, steep and periodic functions."""

import functools
import itertools

import jax
import jax.numpy as jnp
import jax.scipy.special
import mpmath as mp
import numpy as np
import pytest

import jaxqr
from tests.spectral.test_functions import along
from tests.support.matrices import eps, grid


def smooth_relu(x):
    return (x + (x * x + 1e-4) ** 0.5) / 2


# Each has slopes near 1 somewhere. The last entry is the width of its sharpest bend.
FUNCTIONS = {
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x)), 1),
    "tanh": (jnp.tanh, mp.tanh, 1),
    "smooth relu": (smooth_relu, smooth_relu, 0.01),
    "smooth abs": (lambda x: jnp.sqrt(x * x + 2**-20), lambda x: mp.sqrt(x * x + 2**-20), 2**-10),
    "sin": (jnp.sin, mp.sin, 1),
    "ripple": (lambda x: x + jnp.cos(8 * x) / 8, lambda x: x + mp.cos(8 * x) / 8, 1 / 8),
    "gelu": (functools.partial(jax.nn.gelu, approximate=False), lambda x: x * mp.ncdf(x), 1),
    "silu": (jax.nn.silu, lambda x: x / (1 + mp.exp(-x)), 1),
    "bump": (lambda x: jnp.exp(-x * x), lambda x: mp.exp(-x * x), 0.5),
    "arctan": (jnp.arctan, mp.atan, 1),
    "far step": (
        lambda x: jnp.tanh(16 * (x - 3)) / 16,
        lambda x: mp.tanh(16 * (x - 3)) / 16,
        1 / 16,
    ),
    "log cosh": (lambda x: jnp.logaddexp(x, -x) - jnp.log(2), lambda x: mp.log(mp.cosh(x)), 1),
    "pseudo-huber": (jax.jit(lambda x: jnp.sqrt(1 + x * x) - 1), lambda x: mp.hypot(1, x) - 1, 1),
    "spiral": (lambda x: jnp.exp(jax.lax.complex(0 * x, x)) - 1, mp.expj, 1),
}


def triples(rng, count, dtype):
    """Eigenvalues whose gaps run from 0 to 100, around zero and far from it."""

    def sizes(least):
        evenly = rng.uniform(0, 100, count)
        spread = 10 ** rng.uniform(np.log10(least), 2, count)
        return rng.choice([-1, 1], count) * np.where(rng.random(count) < 0.25, evenly, spread)

    first, gap = sizes(1e-4), sizes(eps(dtype)) * (rng.random(count) < 0.95)
    other = np.where(rng.random(count) < 0.5, gap * rng.uniform(-2, 2, count), sizes(eps(dtype)))
    return np.stack([first, first + gap, first + other], 1).astype(dtype)


@mp.workdps(130)
def exact_tables(f, values):
    """f[xᵢ, xⱼ] and f[xᵢ, xₖ, xⱼ], with equal points moved apart by far less than rounding."""
    x = [
        [mp.mpf(float(v)) + (3 * k + i) * mp.mpf(10) ** -40 for i, v in enumerate(values)]
        for k in range(3)
    ]

    @functools.cache
    def difference(*points):
        if len(points) == 1:
            return f(points[0])
        return (difference(*points[1:]) - difference(*points[:-1])) / (points[-1] - points[0])

    return [
        np.reshape([complex(difference(*p)) for p in itertools.product(*x[:k])], (3,) * k)
        for k in (2, 3)
    ]


@pytest.mark.parametrize(
    ("name", "dtype"),
    grid(FUNCTIONS, ["float64", "float32"], quick=[("smooth relu", "float32")], cycle=True),
)
def test_two_derivatives_at_any_gap(rng, name, dtype):
    """Errors are beside the largest derivative that f has, and grow as x itself is rounded."""
    f, exact, width = FUNCTIONS[name]
    values = triples(rng, 300, dtype)
    a = values[:, None] * np.eye(3, dtype=dtype)
    _, slope, bend = jax.device_get(
        along(lambda a: jaxqr.matrix_function(f, a))(a, np.ones_like(a))
    )
    first, second = map(np.array, zip(*(exact_tables(exact, x) for x in values), strict=True))
    u = eps(dtype) * (1 + np.minimum(abs(values).max(1) / width, 1000))
    assert (abs(slope - first).max((1, 2)) < 300 * u).all()
    assert (abs(bend - 2 * second.sum(2)).max((1, 2)) * width < 10 * u**0.65).all()


def slope_between(f, values, dtype):
    a, e = np.diag(np.array(values, dtype)), np.array([[0, 1], [1, 0]], dtype)
    return jax.jit(lambda a: jax.jvp(lambda a: jaxqr.matrix_function(f, a), (a,), (e,))[1])(a)[0, 1]


@pytest.mark.parametrize(
    ("f", "values", "dtype", "expected"),
    [
        (smooth_relu, [-1, 2], "float32", 0.66666),
        (jax.nn.softplus, [-40, 33], "float64", 0.45205),
        (jnp.sin, [3 * np.pi, 78.89], "float64", -0.00494),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_bend_between_distant_eigenvalues_is_seen(f, values, dtype, expected):
    assert slope_between(f, values, dtype) == pytest.approx(expected, abs=1e-5)


@jax.custom_jvp
def exp_on_the_host(x):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
    )


exp_on_the_host.defjvp(lambda x, t: (exp_on_the_host(*x), exp_on_the_host(*x) * t[0]))


@pytest.mark.wide
@pytest.mark.parametrize(
    ("f", "x", "expected"),
    [
        (jax.scipy.special.log_ndtr, 4, mp.npdf(4) / mp.ncdf(4)),
        (jax.scipy.special.gammaln, 1.5, mp.digamma(1.5)),
        (exp_on_the_host, 1, np.e),
    ],
)
def test_functions_whose_rounding_is_hidden_in_a_call(f, x, expected):
    found = slope_between(f, [x - 2e-6, x + 2e-6], "float32")
    assert found == pytest.approx(float(expected), 1e-4)


@pytest.mark.parametrize(
    ("n", "dtype"),
    grid([3, 12, 70], ["float64", "float32"], quick=[(3, "float64")], cycle=True),
)
def test_the_root_of_a_singular_covariance(rng, n, dtype):
    root = functools.partial(jaxqr.matrix_function, jnp.sqrt)
    x = rng.standard_normal((20, n, n)) * (np.arange(n) < rng.integers(1, n, (20, 1, 1)))
    x[0] = np.eye(n)[0] * (1 + (np.arange(n) == 2))[:, None]
    a = (x @ x.mT).astype(dtype)
    found, size = np.asarray(root(a)), np.linalg.norm(a, 2, axis=(1, 2), keepdims=True)
    assert (abs(found @ found - a) < 10 * n * eps(dtype) * size).all()
    assert abs(found[0] - a[0] / np.sqrt(n + 3)).max() < 10 * (n * eps(dtype)) ** 0.5
    indefinite = a - (100 * eps(dtype) * size * np.eye(n)).astype(dtype)
    assert np.isnan(root(indefinite)).all()
