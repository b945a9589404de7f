"""The code for large matrices, with its thresholds lowered so that small ones reach it."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from benchmarks.steps import count_steps
from jaxqr._lanes.triangular import library_solve
from jaxqr._spectral.symmetric import secular
from jaxqr._spectral.symmetric.divide import tridiagonal_eigh
from jaxqr._target import thresholds
from jaxqr._transform.primitive import numpy_semantics
from tests.spectral import checks
from tests.support import matrices, ratios
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, eps, grid

LOWERED = {
    "CHEAP_TO_COPY": 0,
    "LARGE_SIDE": 8,
    "PANEL": 4,
    "LIGHT_FIT": 0,
    "DELAYED_CHANGES": 6,
    "BLOCKS": 4,
    "JACOBI_COLUMNS": 4,
    "EARLY_DEFLATION_ORDER": 8,
    "DEFLATION_WINDOW": 7,
    "UNTHREADED_NUMBERS": 24,
    "UNTHREADED_BATCH": 200,
    "MIN_BATCH": 10**6,  # a large matrix is never in lanes
    "MIN_LANES": 10**6,
}
CASES = grid(
    [13, 16, 23], ["float32", "complex128", "float64"], quick=[(13, "float32")], cycle=True
)


@pytest.fixture(autouse=True)
def _lowered(monkeypatch, unoptimised):
    for name, value in LOWERED.items():
        monkeypatch.setattr(thresholds, name, value)
    jax.clear_caches()
    yield
    jax.clear_caches()


def square_types(rng, n, dtype):
    """Also what is hard for divide and conquer: equal poles, and couplings of every size."""
    i, types = np.arange(n), matrices.eigenvalue_types(rng, n, dtype)
    glue = np.where(i[:-1] % 5 == 4, eps(dtype) ** 0.5, 1)
    types["glued"] = np.diag(abs(i % 5 - 2.0)) + np.diag(2 * glue, 1)
    types["second difference"] = 2 * np.eye(n) - 2 * np.eye(n, k=1)
    for k in range(20):
        sizes = 10.0 ** rng.uniform(-k - 10, 0, (2, n))
        types[f"scattered {k}"] = np.diag(sizes[0]) + np.diag(sizes[1, 1:], 1)
        types[f"signs {k}"] = rng.integers(-1, 2, (n, n)) * (rng.random((n, n)) < (1 + k) / 2 / n)
    return types, matrices.stack(types, dtype)


@pytest.mark.parametrize(("n", "dtype"), CASES + grid([50], ["complex64"]))
def test_eigh(rng, n, dtype):
    types, a = square_types(rng, n, dtype)
    a = a / 2 + a.conj().mT / 2
    values, vectors = map(np.asarray, jaxqr.eigh(a))
    for member in zip(types, a, values, vectors, strict=True):
        checks.check_eigh(*member)
    size = abs(values).max(1, keepdims=True)
    assert (abs(np.asarray(jaxqr.eigvalsh(a)) - values) <= n * eps(dtype) * size).all()


@pytest.mark.wide
def test_tridiagonal_matrices_whose_top_eigenvalue_comes_from_the_last_join(rng):
    solve = jax.jit(lambda d, e: tridiagonal_eigh(d, e, True))
    for shift in (-3.0, 0, 3):
        d, e = shift + dense(rng, (16,)) / 9, np.where(np.arange(15) == 7, 5, 0.1)
        with numpy_semantics():
            values, v, _ = map(np.asarray, solve(d, e))
        assert_close(v * values @ v.T, np.diag(d) + np.diag(e, 1) + np.diag(e, -1), 1e-14)


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_svd(rng, n, dtype):
    types, a = square_types(rng, n, dtype)
    a = a if dtype == "float32" else a[..., 2:]
    for name, a_i, u, s, vh in zip(types, a, *map(np.asarray, jaxqr.svd(a)), strict=True):
        found = {"u": ratios.orthogonality(u), "v": ratios.orthogonality(vh.T)}
        ratios.below(30, name, residual=ratios.qr_residual(a_i, u * s, vh), **found)
    s = np.asarray(jaxqr.svd(a).S)
    assert (abs(np.asarray(jaxqr.svdvals(a)) - s) <= n * eps(dtype) * s[:, :1]).all()


@pytest.mark.wide
@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_each_diagonal_block_has_its_own_scale(rng, n, dtype):
    """Up to 20 decades apart (9 in single precision), or as far as the type allows."""
    decades, span = 9 if dtype == "float32" else 20, 0.45 * np.log10(np.finfo(dtype).max)
    members = []
    for k in range(60):
        cuts = np.sort(rng.choice(np.arange(1, n), rng.integers(1, 6), replace=False))
        sizes = np.diff([0, *cuts, n])
        low, high = (-span, span) if k % 2 else (0, decades)
        powers = rng.permutation(np.linspace(low, high, len(sizes)))
        cores = (dense(rng, (m, m), dtype) / (9 * m**0.5) for m in sizes)
        cores = (np.eye(len(c)) + c + c.conj().T for c in cores)
        members.append([(10**p * c).astype(dtype) for p, c in zip(powers, cores, strict=True)])
    a = np.stack([scipy.linalg.block_diag(*blocks) for blocks in members])
    expected = np.sort([np.hstack([*map(np.linalg.eigvalsh, blocks)]) for blocks in members])
    (values, v), (u, s, vh) = (map(np.asarray, f(a)) for f in (jaxqr.eigh, jaxqr.svd))
    tolerance = 30 * eps(dtype)
    np.testing.assert_allclose([values, s[:, ::-1]], [expected] * 2, tolerance)
    assert abs(a @ v / values[:, None] - v).max() < tolerance
    assert abs(a @ vh.conj().mT / s[:, None] - u).max() < tolerance


def test_roots_that_have_not_converged_give_nan(rng, monkeypatch):
    monkeypatch.setattr(secular, "_SECANT_STEPS", {32: 1})
    a = np.stack([dense(rng, (13, 13), "float32"), np.eye(13, dtype="float32")])
    for values in jaxqr.eigvalsh(a), jaxqr.svdvals(a):
        assert np.array_equal(np.isnan(values).mean(1), [1, 0])


@pytest.mark.wide
def test_graded_matrices_keep_their_small_values(rng):
    n = 23
    grades, core = rng.permutation(np.geomspace(1, 1e-8, n)), np.eye(n) + dense(rng, (n, n)) / n
    a = np.float32(core * grades)
    expected = np.linalg.svdvals(a.astype(float))
    np.testing.assert_allclose(jaxqr.svdvals(np.stack([a, a.T])), [expected] * 2, rtol=1e-4)
    square = np.float32(a.T.astype(float) @ a)
    np.testing.assert_allclose(jaxqr.eigvalsh(square)[::-1], expected**2, rtol=1e-3)


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_schur(rng, n, dtype):
    types, a = square_types(rng, n, dtype)
    for member in zip(types, a, *map(np.asarray, jaxqr.schur(a)), strict=True):
        checks.check_schur(*member)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    grid([(13, 10), (53, 50)], ["float32"], quick=[((13, 10), "float32")])
    + grid([(10, 17)], ["complex128"]),
)
def test_pivoted_qr(rng, shape, dtype):
    types = matrices.all_types(rng, shape, dtype)
    a = matrices.stack(types, dtype)
    results = map(np.asarray, jaxqr.qr_pivoted(a))
    known = {"half rank": min(shape) // 2, "ones": 1, "zero": 0, "dense": min(shape)}
    for name, a_i, q, r, order, rank in zip(types, a, *results, strict=True):
        residual = ratios.qr_residual(a_i[:, order], q, r)
        ratios.below(30, name, residual=residual, q=ratios.orthogonality(q))
        size = abs(r[0, 0]) or 1
        remaining = np.sqrt(np.cumsum(abs(r[::-1] / size) ** 2, 0))[::-1].max(1)
        assert (remaining <= abs(r.diagonal() / size) * 1.001 + 10 * eps(dtype)).all(), name
        assert rank == known.get(name, rank), name


@pytest.mark.parametrize(
    ("shape", "dtype"), grid([(15, 11)], ["float32", "complex128"], quick=[((15, 11), "float32")])
)
def test_a_partly_filled_panel_does_not_reach_into_the_sides(rng, shape, dtype):
    a, b = dense(rng, shape, dtype), dense(rng, (shape[0], 3), dtype)
    expected = np.linalg.lstsq(a, b[:, 1:])[0]
    b[:, 0] = np.nan
    x = np.asarray(jaxqr.lstsq(a, b, method="qr").x)
    assert np.isnan(x[:, 0]).all()
    assert_close(x[:, 1:], expected, 200 * eps(dtype))


@pytest.mark.wide
def test_a_cutoff_that_probes_cannot_settle(rng):
    a = np.stack([matrices.conditioned(rng, (24, 24), k) for k in np.geomspace(10, 1e9, 17)])
    b = dense(rng, (24,))
    x, _, rank = jaxqr.lstsq(a, b, 2e-6)
    for member, x_i, rank_i in zip(a, np.asarray(x), np.asarray(rank), strict=True):
        expected = np.linalg.lstsq(member, b, 2e-6)
        assert_close(x_i, expected[0], 1e-8)
        assert rank_i == expected[2]


@pytest.mark.wide
def test_the_rank_from_probes_is_that_from_the_inverse(rng):
    """Down to a nearly dependent column, and on Kahan's matrix, which has no small pivot."""
    n, b = 24, dense(rng, (24,), "float32")
    kahan = (np.eye(n) - 0.9 * np.triu(np.ones((n, n)), 1)) * 0.9 ** np.arange(n)[:, None]
    a = np.float32(
        [kahan, *(matrices.conditioned(rng, (n, n), k) for k in np.geomspace(1, 1e9, 30))]
    )
    unit = a / np.linalg.norm(a.astype(float), axis=1, keepdims=True)
    distance = 1 / np.linalg.norm(np.linalg.inv(unit), axis=2).max(1)
    limit = (5 + 2 * n**0.5) * eps("float32")
    rank = np.asarray(jaxqr.lstsq(a, b, method="qr").rank)
    assert set(rank[distance > 1.1 * limit]) == {n}
    assert set(rank[distance < 0.9 * limit]) == {-1} == {rank[0]}


@pytest.mark.parametrize("lower", [False, True])
def test_a_triangular_solve_by_blocks(rng, lower):
    t, b = dense(rng, (11, 11), "complex128") + 4 * np.eye(11), dense(rng, (11, 7), "complex128")
    x = jax.jit(lambda t, b: library_solve(t, b, lower=lower))
    with numpy_semantics():
        assert_close(x(t, b), np.linalg.solve(np.tril(t) if lower else np.triu(t), b))


@pytest.mark.usefixtures("on_cpu")
def test_the_cpu_gets_no_large_batch_of_solves(rng):
    """Several of those at once can block all of XLA's threads."""
    gradient = jax.grad(lambda a: jaxqr.qr_pivoted(a).Q.sum())
    text = jax.jit(gradient).lower(dense(rng, (21, 19))).as_text()
    sides = re.findall(r"custom_call @lapack_.trsm.* -> tensor<([\dx]+)xf", text)
    shapes = [tuple(map(int, shape.split("x"))) for shape in sides]
    assert shapes
    assert all(len(s) == 2 or np.prod(s) * s[-1] < thresholds.UNTHREADED_BATCH for s in shapes)


@pytest.mark.wide
def test_second_derivatives(rng):
    def both(a, b):
        return jaxqr.qr(a), jaxqr.lstsq(a, b, method="qr").x

    check_derivatives(both, (dense(rng, (11, 10)), dense(rng, (11,))), order=2)


@pytest.mark.wide
@pytest.mark.parametrize("function", [jaxqr.eigh, jaxqr.svd])
def test_the_steps_grow_like_the_order(rng, function):
    assert 60 < count_steps(function, dense(rng, (60, 60), "float32")) < 10 * 60


@pytest.mark.wide
def test_an_accelerator_maps_them_over_a_batch(rng, backend):
    def everything(a):
        (values, v), (u, s, vh), (t, z) = jaxqr.eigh(a), jaxqr.svd(a), jaxqr.schur(a)
        q, r, order, _ = jaxqr.qr_pivoted(a)
        pivoted = (q @ r)[:, jax.numpy.argsort(order)]
        return v * values[None] @ v.T, u * s[None] @ vh, z @ t @ z.T, pivoted

    a = dense(rng, (3, 12, 12))
    assert_close(jax.jit(jax.vmap(everything))(a), [(a + a.mT) / 2, a, a, a], 1e-13)
    text = jax.export.export(jax.jit(everything), platforms=["tpu"])(a[0]).mlir_module()
    assert not re.search("bitcast_convert.*f64", text)
