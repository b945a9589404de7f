"""A rule drops the term for a gap only where that gap is rounding error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support import spectra
from tests.support.differences import assert_close
from tests.support.matrices import dense, eps, grid, orthonormal
from tests.support.spectra import relative_error

SWAP = np.float32([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
VECTORS = {
    "eigh": jaxqr.eigh,
    "svd": lambda a: jaxqr.svd(a)[1::-1],
    "eig": lambda a: [x.real for x in jaxqr.eig(a)],
    "schur": lambda a: (jaxqr.schur(a).T.diagonal(), jaxqr.schur(a).Z),
}


def slope(function):
    return jax.jit(lambda a, e, *rest: jax.jvp(lambda a: function(a, *rest), (a,), (e,))[1])


@pytest.mark.parametrize(("name",), grid(VECTORS, quick=[("eigh",), ("svd",)]))
def test_small_values_far_apart_beside_a_large_one(name):
    def vector_of_one(a):
        values, vectors = VECTORS[name](a)
        return vectors[1, jnp.argmin(values)]

    for diagonal in ([1, 2, 1e6], [1e-20, 2e-20, 1e10], [1, 1 + 2.0**-19, 3]):
        found = slope(vector_of_one)(np.diag(np.float32(diagonal)), SWAP)
        assert found == pytest.approx(1 / (diagonal[0] - diagonal[1]), 1e-5)


def whitening(kind, library):
    def whiten(a):
        if kind == "svd":
            u, s, vh = library.svd(a)
            return (u * jax.lax.rsqrt(s)[None]) @ vh
        if kind == "matrix_function" and library is jaxqr:
            return jaxqr.matrix_function(jax.lax.rsqrt, a)
        values, vectors = library.eigh(a)
        return (vectors * jax.lax.rsqrt(values)[None]) @ vectors.T

    return slope(whiten)


def whitening_table(x, y):
    return -1 / (np.sqrt(x * y) * (np.sqrt(x) + np.sqrt(y)))


SWEEP = [(n, "float32") for n in (2, 8, 33, 256)] + [(n, "float64") for n in (3, 12, 64, 256)]


@pytest.mark.wide
@pytest.mark.parametrize(("n", "dtype"), SWEEP)
def test_as_accurate_as_jax_wherever_jax_is_right(rng, n, dtype):
    """Errors are averaged over a few matrices of each kind, since either side can be lucky."""
    kinds = ("eigh", "svd", "matrix_function")
    pairs = {kind: [whitening(kind, library) for library in (jaxqr, jnp.linalg)] for kind in kinds}
    errors = {}
    for _ in range(6 if n <= 12 else 1):
        for name, a in spectra.positive_definite(rng, n, dtype).items():
            e = dense(rng, (n, n), dtype)
            e += e.T
            expected = spectra.derivative(*spectra.exact_eigh(a), whitening_table, e)
            for kind, pair in pairs.items():
                found = [relative_error(function(a, e), expected) for function in pair]
                errors.setdefault((kind, name), []).append(found)
    for (kind, name), found in errors.items():
        ours, theirs = np.mean(found, axis=0)
        if name.startswith("repeated"):  # only `matrix_function` promises anything here
            condition = np.ptp(spectra.spectra(n, dtype)[name]) + 1
            assert kind != "matrix_function" or ours < 100 * condition * eps(dtype), name
        else:
            assert not theirs < 0.01 or ours <= max(10 * theirs, 100 * eps(dtype)), (kind, name)
    assert np.mean(errors["eigh", "spread 0.6"], axis=0)[1] < 0.01  # so it was compared


@pytest.mark.parametrize(
    ("name", "n", "dtype"),
    grid(
        ["eigh", "svd"],
        [3, 9, 64],
        ["float32", "float64"],
        quick=[("eigh", 3, "float32")],
        cycle=True,
    )
    + grid(["eig"], [12], ["float32"]),
)
def test_projector_onto_a_cluster(rng, name, n, dtype):
    @slope
    def projector(a, centre):
        values, vectors = VECTORS[name](a) if name != "eig" else jaxqr.eig(a)
        inside = (abs(values - centre.astype(values.dtype)) < 0.2).astype(vectors.dtype)
        dual = jnp.linalg.inv(vectors) if name == "eig" else vectors.T
        return ((vectors * inside[None]) @ dual).real

    for centre, size in [(c, s) for c in (0, 1, 6) for s in (2, n // 2 + 1)] * (
        20 if n < 10 else 2
    ):
        inside, q = np.arange(n) < size, orthonormal(rng, n, n, dtype).astype(dtype)
        values = np.where(inside, centre, np.linspace(2, 4, n)).astype(dtype)
        a, e = (q * values) @ q.T, dense(rng, (n, n), dtype)
        a, e = (a + a.T) / 2, e + e.T
        if name == "svd" and centre == 0:
            continue  # the left and right null vectors are unrelated

        def table(x, y, inside=inside):
            return (1.0 * inside[:, None] - inside) / np.where(inside[:, None] == inside, 1, x - y)

        expected = spectra.derivative(values, q, table, e)
        found = projector(a, e, np.array(centre, dtype))
        assert relative_error(found, expected) < 1000 * eps(dtype), (centre, size)


@pytest.mark.wide
def test_invariants_of_a_schur_form_with_a_hidden_cluster(rng):
    @slope
    def rebuilt(a):
        t, z = jaxqr.schur(a)
        return z @ t @ z.T

    for _ in range(30):
        v, e = dense(rng, (2, 5, 5), "float32")
        a = np.float32(v.astype(float) * [1, 1, 1, 3, 5] @ np.linalg.inv(v))
        assert_close(rebuilt(a, e), e, 1e-4 * np.linalg.cond(v))


def test_a_small_subdiagonal_counts_unless_it_is_rounding_error(rng):
    function, e = slope(jaxqr.hessenberg), np.float32(np.eye(3, k=-2))
    h = np.float32([[1e7, 1, 0], [1, 2, 1], [0, 1, 1]])
    assert function(h, e).Q[2, 1] == pytest.approx(1, 1e-5)

    for _ in range(20):  # the first two vectors span an invariant subspace
        q = np.eye(3)
        q[1:, 1:] = orthonormal(rng, 2, 2, "float64")
        a, e = np.float32(q @ np.triu(dense(rng, (3, 3)) + 3 * np.eye(3, k=-1), -1) @ q.T), SWAP
        a = np.float32(a - (q[:, 2] @ a @ q[:, 1]) * np.outer(q[:, 2], q[:, 1]))
        assert abs(function(a, e).H.trace()) < 1e-4


@pytest.mark.parametrize(
    ("n", "batch", "dtype"),
    grid(
        [2, 3, 5, 8],
        [1, 64],
        ["float32", "complex128", "float64"],
        quick=[(3, 1, "float32")],
        cycle=True,
    ),
)
def test_every_eigenvalue_of_a_graded_matrix(rng, n, batch, dtype):
    def graded(_):
        d, q = 1e-15 ** rng.random(n), orthonormal(rng, n, n, dtype)
        a = d[:, None] * ((q * np.linspace(1, 3, n)) @ q.conj().T) * d
        return ((a + a.conj().T) / 2).astype(dtype)

    a = np.stack([graded(i) for i in range(8)])
    if n == 3:
        a[0] = np.outer(*[[1e-5, 1e-2, 1]] * 2) * (np.eye(3) + 1)
    found = jaxqr.eigvalsh(np.tile(a, (8, 1, 1))) if batch > 1 else map(jaxqr.eigvalsh, a)
    for values, member in zip(found, a, strict=False):
        np.testing.assert_allclose(values, spectra.exact_eigh(member)[0], rtol=20 * eps(dtype))


@pytest.mark.wide
@pytest.mark.parametrize("n", [9, 30])
def test_larger_graded_matrices_are_no_worse_than_in_jax(rng, n):
    grades = np.geomspace(1, 1e-5, n)
    cores = [np.eye(n) + np.ones((n, n)) / n * k + np.diag(rng.random(n)) for k in range(1, 6)]
    a = np.float32([grades[:, None] * c * grades for c in cores])
    expected = np.linalg.eigvalsh(a.astype(float))[:, ::-1][:, : n - 1]

    def error(function, a):
        return np.median(abs(np.asarray(function(a))[:, ::-1][:, : n - 1] / expected - 1).max(1))

    for ordered in (a, a[:, ::-1, ::-1]):
        ours, theirs = map(
            functools.partial(error, a=ordered), (jaxqr.eigvalsh, jnp.linalg.eigvalsh)
        )
        assert ours < min(3 * theirs, 1e-3)
