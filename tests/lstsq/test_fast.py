"""Method "fast": what the default gives, or NaN, from a program with no fallback."""

import jax
import numpy as np
import pytest

import jaxqr
from tests.support import matrices
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid(
        [(9, 4), (4, 9), (70, 40), (200, 20)],
        ["float32", "complex128"],
        quick=[((9, 4), "float32")],
        cycle=True,
    ),
)
def test_every_member_is_right_or_refused(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a, b = matrices.stack(types, dtype), dense(rng, shape[:1], dtype)
    found = dict(
        zip(
            types, zip(*map(np.asarray, jaxqr.lstsq(a, b, method="fast")), strict=True), strict=True
        )
    )
    for member, (x, residuals, rank) in zip(a.astype(complex), found.values(), strict=True):
        if rank < 0:
            assert np.isnan([*x, residuals]).all()
            continue
        expected, kappa = np.linalg.lstsq(member, b + 0j, 0)[0], np.linalg.cond(member)
        assert rank == min(shape)
        assert abs(x - expected).max() < 100 * eps(dtype) * kappa * abs(expected).max()
    assert all(found[name][2] > 0 for name in ("identity", "kappa 2", "dense"))
    assert all(found[name][2] == -1 for name in ("zero", "ones", "half rank"))


@pytest.mark.wide
def test_a_middling_fit_is_taken_with_columns_of_any_size(rng):
    """The default tries Gram-Schmidt on this shape, which would refuse such columns."""
    a, units = dense(rng, (70, 40), "float32"), np.geomspace(1e-15, 1e15, 40, dtype="float32")
    assert_close(jaxqr.lstsq(a * units, a.sum(1), method="fast").x * units, np.ones(40), 1e-5)


@pytest.mark.wide
def test_a_large_wide_fit_is_taken_at_any_scale(rng):
    a, b = dense(rng, (40, 170), "float32"), dense(rng, (40,), "float32")
    x = np.linalg.lstsq(np.float64(a), b)[0]
    b_bar = np.linalg.lstsq(np.float64(a.T), np.ones(170))[0]
    both = jax.jit(jax.value_and_grad(lambda b, a: jaxqr.lstsq(a, b, method="fast").x.sum()))
    for scale in np.float32([1e-25, 1e-12, 1e12, 1e25]):
        value, gradient = both(b, a * scale)
        assert_close((value * scale, gradient * scale), (x.sum(), b_bar), 1e-5)


@pytest.mark.parametrize(("shape",), grid([(200, 20), (20, 200), (9, 4)], quick=[((200, 20),)]))
def test_a_bad_right_hand_side_is_no_reason_to_refuse_the_others(rng, shape):
    a, b = matrices.conditioned(rng, shape, 100), dense(rng, (shape[0], 3))
    b[2, 1:] = np.nan, np.inf
    x, _, rank = jaxqr.lstsq(a, b, method="fast")
    assert_close(x[:, 0], np.linalg.lstsq(a, b[:, 0])[0])
    assert np.isnan(x[:, 1:]).all() and rank == min(shape)


@pytest.mark.parametrize(("shape",), grid([(6, 3), (3, 6), (200, 20)], quick=[((6, 3),)]))
@pytest.mark.usefixtures("unoptimised")
def test_derivatives_with_weights_and_a_ridge(rng, shape):
    def fit(a, b, w, ridge):
        return jaxqr.lstsq(a, b, weights=w, ridge=ridge, method="fast")

    a, b = dense(rng, shape), dense(rng, shape[:1])
    check_derivatives(fit, (a, b, 1 + rng.random(shape[0]), 0.3), order=1 + (shape[0] == 3))


@pytest.mark.usefixtures("unoptimised")
def test_a_refused_member_has_no_finite_derivative(rng):
    a, b = dense(rng, (3, 6, 3)), dense(rng, (6,))
    a[1, :, 2], weights = a[1, :, 0], np.ones((3, 6))
    weights[2, 0] = 1e20

    def total(a, b, weights):
        return jaxqr.lstsq(a, b, weights=weights, method="fast").x.sum()

    for gradient in jax.jit(jax.vmap(jax.grad(total, (0, 1)), (0, None, 0)))(a, b, weights):
        assert np.isnan(np.reshape(gradient, (3, -1))).mean(1).tolist() == [0, 1, 1]


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_with_a_cutoff_refinement_constraints_and_in_covariance(rng):
    a, b = matrices.conditioned(rng, (8, 3), 100), dense(rng, (8,))
    x, _, rank = jaxqr.lstsq(a, b, np.array([1e-4, 0.05]), method="fast", refine=True)
    assert_close(x[0], np.linalg.lstsq(a, b)[0])
    assert np.isnan(x[1]).all() and rank.tolist() == [3, -1]

    x = jaxqr.lstsq(a, b, method="fast", constraints=(np.eye(1, 3), [2.0])).x
    assert_close(x, np.append(2, np.linalg.lstsq(a[:, 1:], b - 2 * a[:, 0])[0]))

    both = jaxqr.covariance(np.stack([a, a[:, [0, 1, 0]]]), method="fast")
    assert_close(both[0], np.linalg.inv(a.T @ a))
    assert np.isnan(both[1]).all()


def test_no_fallback_is_compiled():
    def program(method):
        gradient = jax.grad(lambda a, b: jaxqr.lstsq(a, b, method=method).x.sum())
        return jax.jit(gradient).lower(np.eye(9, 4), np.ones(9)).as_text()

    assert "stablehlo.case" in program("auto")
    assert "stablehlo.case" not in program("fast")


def with_heavy_rows(rng, kind, count=2000, m=14, n=5):
    """A, b and weights, of which up to n + 2 in any place are from 1e3 to 1e8 times the rest."""
    a, b = rng.standard_normal((count, m, n)), rng.standard_normal((count, m))
    if kind == "sparse":
        a *= rng.random(a.shape) < 0.6
    elif kind == "integer":
        a = np.round(1.3 * a)
    elif kind == "tiny entries":
        a *= np.where(rng.random(a.shape) < 0.2, 10 ** rng.uniform(-6, 0, a.shape), 1)
    elif kind == "equal rows":
        a[:, 1] = a[:, 0]
    heavy = np.arange(m) < rng.integers(1, n + 3, (count, 1))
    w = np.where(heavy, 10 ** rng.uniform(3, 8, (count, 1)), 1)
    order = np.arange(count)[:, None], rng.permuted(np.tile(np.arange(m), (count, 1)), axis=1)
    return [np.float32(y[order]) for y in (a, b, w)]


def test_far_apart_weights_are_accepted_only_where_x_and_its_gradient_are_right(rng):
    @jax.jit
    @jax.vmap
    def fit(a, b, w):
        x, pull_back = jax.vjp(lambda b: jaxqr.lstsq(a, b, weights=w, method="fast").x, b)
        return x, pull_back(x)[0]

    shares = {"dense": 0.99, "sparse": 0.97, "integer": 0.97, "tiny entries": 0.97}
    for kind, share in (shares | {"equal rows": 0.4}).items():
        a, b, w = with_heavy_rows(rng, kind)
        found, roots = jax.device_get(fit(a, b, w)), np.sqrt(np.float64(w))
        inverse = np.linalg.pinv(roots[..., None] * a) * roots[:, None]
        x, accepted = np.einsum("kji,ki->kj", inverse, b), np.isfinite(found[0]).all(1)
        assert accepted.mean() > share, kind
        for y, z in zip(found, (x, np.einsum("kji,kj->ki", inverse, x)), strict=True):
            errors = np.linalg.norm(y - z, axis=1) / np.linalg.norm(z, axis=1)
            assert errors[accepted].max() < 5e-4, kind
