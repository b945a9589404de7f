import jax
import numpy as np
import pytest

import jaxqr
from tests.spectral import checks
from tests.support.differences import assert_close
from tests.support.matrices import dense, grid, orthonormal


def with_spectrum(rng, t):
    q = orthonormal(rng, len(t), len(t), t.dtype)
    return q @ t @ q.conj().T


@pytest.mark.parametrize("shift", ["none", "rayleigh"])
@pytest.mark.usefixtures("unoptimised")
def test_iterates_are_the_textbooks(rng, shift):
    a = expected = dense(rng, (4, 4))
    for _ in range(2):
        c = np.eye(4) * expected[-1, -1] * (shift == "rayleigh")
        q, r = np.linalg.qr(expected - c)
        signs = np.sign(np.diag(r))
        expected = (signs[:, None] * r) @ (q * signs) + c
    t, z, iterations, converged = jaxqr.qr_iteration(a, shift=shift, max_iterations=2)
    assert (iterations, converged) == (2, False)
    assert_close((t, z @ t @ z.T), (expected, a))


@pytest.mark.wide
def test_shifts_and_deflation_save_iterations(rng):
    a = with_spectrum(rng, np.diag([16.0, 8, 4, 2, 1]))
    counts = []
    for options in [{"shift": "none"}, {"deflate": False}, {}]:
        t, z, iterations, converged = map(np.asarray, jaxqr.qr_iteration(a, **options))
        assert converged
        checks.check_schur(options, a, t, z)
        counts.append(iterations)
    assert counts[2] < 15 < min(counts[:2])


@pytest.mark.parametrize(
    ("shift", "dtype"),
    grid(
        ["none", "rayleigh", "wilkinson"],
        ["float64", "complex64"],
        quick=[("wilkinson", "float64")],
        cycle=True,
    ),
)
def test_a_schur_form_or_an_admission(rng, shift, dtype):
    a = dense(rng, (100, 4, 4), dtype)
    t, z, iterations, converged = map(np.asarray, jaxqr.qr_iteration(a, shift=shift))
    assert converged.mean() > 0.7
    assert (iterations[~converged] == 1000).all()
    for i in np.flatnonzero(converged):  # every iteration adds its own rounding error
        checks.check_schur(i, a[i], t[i], z[i], limit=5 + iterations[i])


@pytest.mark.wide
@pytest.mark.usefixtures("unoptimised")
def test_no_convergence_means_a_nan_derivative():
    a = np.array([[0.0, 1], [1, 0]])
    assert not jaxqr.qr_iteration(a, shift="rayleigh").converged
    assert np.isnan(jax.grad(lambda a: jaxqr.qr_iteration(a, shift="rayleigh").T.sum())(a)).all()
    assert jaxqr.qr_iteration(a * np.nan, shift="rayleigh").iterations == 0
