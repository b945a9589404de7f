"""The ordered Schur form against SciPy, and the derivative of its leading subspace."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from jaxqr._spectral.schur import reorder
from tests.spectral import checks
from tests.support import matrices
from tests.support.differences import assert_close
from tests.support.matrices import dense, eps, grid

TESTS = {
    "lhp": lambda z: z.real < 0,
    "rhp": lambda z: z.real >= 0,
    "iuc": lambda z: abs(z) <= 1,
    "ouc": lambda z: abs(z) > 1,
}


def projector(z, count):
    return (z * (np.arange(len(z), dtype="int32") < count).astype(z.dtype)[None]) @ z.conj().T


@pytest.mark.parametrize(
    ("n", "sort", "dtype", "output"),
    grid([7], ["lhp"], ["float64"], ["real"], quick=[(7, "lhp", "float64", "real")])
    + grid([2, 70], ["ouc"], ["float64"], ["real"])
    + grid([1, 12], ["rhp"], ["float32"], ["real"])
    + grid([5], ["iuc"], ["complex64", "float64"], ["complex"]),
)
@pytest.mark.usefixtures("unoptimised")
def test_matches_scipy(rng, n, sort, dtype, output):
    a = dense(rng, (128 if n < 20 else 3, n, n), dtype) * (2 / n) ** 0.5
    for member, t, z, count in zip(
        a, *map(np.asarray, jaxqr.schur(a, output, sort=sort)), strict=True
    ):
        checks.check_schur(sort, member, t, z)
        wide = member.astype(np.promote_types(dtype, "float64"))
        expected = scipy.linalg.schur(wide, output, sort=sort)
        assert count == expected[2]
        assert TESTS[sort](np.linalg.eigvals(t[:count, :count])).all()
        assert not t[count:, :count].any()
        ours, theirs = (y[:, :count] @ y[:, :count].conj().T for y in (z, expected[1]))
        assert_close(ours, theirs, 1e4 * eps(dtype))


@pytest.mark.parametrize(("n", "dtype"), grid([6, 9], ["float32", "complex128"]))
@pytest.mark.usefixtures("unoptimised")
def test_hard_matrices_and_a_test_that_closes_over_a_traced_value(rng, n, dtype):
    types = matrices.eigenvalue_types(rng, n, dtype)
    types |= {f"signs {k}": rng.integers(-1, 2, (n, n)) for k in range(200)}
    a = matrices.stack(types, dtype)
    middles = np.median(np.linalg.eigvals(a).real, axis=1)
    found = jax.vmap(lambda a, c: jaxqr.schur(a, sort=lambda z: z.real > c))(a, middles)
    for name, member, t, z, count in zip(types, a, *map(np.asarray, found), strict=True):
        checks.check_schur(name, member, t, z)
        assert not t[count:, :count].any()


def lopsided(rng, pairs, decades):
    """Blocks [[a, b], [c, a]] with |b| and |c| far apart, coupled by entries of order one."""
    t = np.triu(dense(rng, (2 * pairs, 2 * pairs)), 1) * (rng.random((2 * pairs, 2 * pairs)) < 0.5)
    for i in range(0, 2 * pairs, 2):
        ratio = 10 ** rng.uniform(-decades, decades)
        centre = rng.choice([-1, 1]) * 10 ** rng.uniform(-decades, 0)
        t[i : i + 2, i : i + 2] = [[centre, ratio], [-1 / ratio, centre]]
    return t


@pytest.mark.parametrize(
    ("pairs", "dtype", "count"),
    grid([3], ["float64"], [400]) + grid([3, 5], ["float32", "float64"], [2500]),
)
def test_lopsided_blocks_are_ordered_wherever_scipy_orders_them(rng, pairs, dtype, count):
    a = [lopsided(rng, pairs, 3 if dtype == "float64" else 2) for _ in range(count)]
    if pairs == 3:
        a[0] = np.kron(np.eye(3), [[0, 128], [-1 / 128, 0]]) + np.diag([1, 1, -1, -1, -1, -1]) / 128
        a[0][1, 2] = a[0][3, 4] = 1
    a, compared = np.array(a, dtype), 0
    for member, t, z, found in zip(a, *map(np.asarray, jaxqr.schur(a, sort="lhp")), strict=True):
        assert found == (member.diagonal() < 0).sum()
        checks.check_schur("lopsided", member, t, z)
        with contextlib.suppress(scipy.linalg.LinAlgError):
            assert found == scipy.linalg.schur(member, sort="lhp")[2]
            compared += 1
    assert compared > 0.9 * count


@pytest.mark.usefixtures("unoptimised")
def test_a_pair_stays_together_and_real_eigenvalues_stay_exact():
    a = np.triu(np.arange(1.0, 26).reshape(5, 5), 1) + np.diag([3.0, 1, 1, 0, 2])
    a[2, 1] = -2
    t, _, count = jaxqr.schur(a, sort=lambda z: (z.imag < 0) | (z == 0))
    assert count == 3
    assert np.array_equal(t.diagonal()[2:], [0, 3, 2])
    assert_close(t.diagonal()[:2], np.ones(2))


@pytest.mark.usefixtures("unoptimised")
def test_an_inaccurate_swap_gives_nan(rng, monkeypatch):
    monkeypatch.setattr(reorder, "MOST_LEFT", 1e-9)
    a = np.triu(dense(rng, (2, 8, 8)), 1) + np.diag(np.arange(8) - 3.5) * [[[1]], [[-1]]]
    t, z, count = jaxqr.schur(a, sort="lhp")
    assert np.array_equal(count, [4, -1])
    assert np.array_equal(np.isnan([t, z]).mean((0, 2, 3)), [0, 1])


def with_repeats(rng):
    turn, shift = np.array([[0.0, 2], [-1, 0]]), np.eye(3, k=1)
    groups = [
        (-np.eye(3), 2 * np.eye(3)),
        (shift - np.eye(3), shift + np.eye(3)),
        (np.kron(np.eye(2), turn) - np.eye(4), np.eye(2)),
        (np.eye(2, k=1) - np.eye(2), np.kron(np.eye(2), turn) + np.eye(4) + np.eye(4, k=2)),
    ]
    for stable, unstable in groups:
        t = scipy.linalg.block_diag(unstable, stable)
        t[: len(unstable), len(unstable) :] = dense(rng, (len(unstable), len(stable)))
        yield t
        for q in (matrices.orthonormal(rng, 6, 6, "float64") for _ in range(4)):
            yield q @ t @ q.T


def by_the_sign_function(a):
    """The same projector from Newton's iteration, which knows nothing of single eigenvalues."""
    identity = np.eye(len(a))
    sign = jax.lax.fori_loop(0, 12, lambda _, s: (s + jnp.linalg.inv(s)) / 2, a)
    return (identity - sign) @ jnp.linalg.inv(-sign - sign.T)


@pytest.mark.parametrize(("output", "order"), grid(["real", "complex"], [2], also=[("real", 1)]))
@pytest.mark.usefixtures("unoptimised")
def test_the_leading_subspace_where_eigenvalues_repeat(rng, output, order):
    repeated = np.stack(list(with_repeats(rng)))
    e = dense(rng, repeated.shape)

    def slope(function):
        return lambda a: jax.jvp(function, (a,), (e,))[1]

    def bend(function):
        return slope(jax.grad(lambda a: (function(a) * e.mT).sum()))

    ours, theirs = (
        jax.jit((slope if order == 1 else bend)(jax.vmap(function)))
        for function in (
            lambda a: projector(*jaxqr.schur(a, output, sort="lhp")[1:]).real,
            by_the_sign_function,
        )
    )
    assert_close(ours(repeated), theirs(repeated), 1e-10)
    for size in np.geomspace(1e-16, 1e-3, 14) if order == 1 else ():
        nearly = repeated + size * dense(rng, repeated.shape)
        assert_close(ours(nearly), theirs(nearly), 1e-6)


def test_errors():
    with pytest.raises(ValueError, match="`sort` got 'left'"):
        jaxqr.schur(np.eye(2), sort="left")
    with pytest.raises(TypeError, match="`sort` returned dtype float64"):
        jaxqr.schur(np.eye(2), sort=jnp.real)
