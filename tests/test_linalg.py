"""Each function of `jaxqr.linalg` beside that of `jnp.linalg`, called with the same arguments."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr import linalg
from tests.support.differences import assert_close, check_derivatives, inexact
from tests.support.matrices import dense

pytestmark = pytest.mark.usefixtures("unoptimised")

# The shape and dtype of A; the square ones are for the functions that take no other.
INPUTS = {
    "tall": ((5, 3), (3, 3), "float64"),
    "wide": ((3, 5), None, "float32"),
    "singular": ((3, 3), (3, 3), "float64"),
    "empty": ((3, 0), (0, 0), "float32"),
    "batched": ((2, 4, 3), (2, 3, 3), "float32"),
    "integer": ((3, 3), (3, 3), "int64"),
    "complex": ((3, 4), (3, 3), "complex128"),
}
CHOSEN = {
    "integer": [[2, 1, 0], [3, 5, 1], [1, 0, 7]],
    "singular": [[1, 2, 3], [2, 1, 3], [4, 2, 6]],
}
OURS = [
    "eig",
    "eigh",
    "eigvals",
    "eigvalsh",
    "inv",
    "lstsq",
    "matrix_rank",
    "pinv",
    "qr",
    "solve",
    "svd",
    "svdvals",
]
SQUARE_ONLY = {"eig", "eigvals", "eigh", "eigvalsh", "solve", "inv"}
QUICK = {"qr", "eigh", "svdvals", "matrix_rank"}
KEYWORDS = {
    "qr": [{"mode": mode} for mode in ("complete", "r", "raw", "full")],
    "lstsq": [{"rcond": 0.5}, {"rcond": -1}, {"numpy_resid": True}],
    "pinv": [{"rtol": 0.5}, {"rcond": 0.5}, {"hermitian": True}],
    "svd": [
        {"full_matrices": False},
        {"compute_uv": False},
        {"hermitian": True},
        {"hermitian": True, "compute_uv": False},
        {"subset_by_index": (0, 3)},
    ],
    "eigh": [{"UPLO": "U"}, {"symmetrize_input": False}, {"UPLO": "U", "symmetrize_input": False}],
    "eigvalsh": [{"symmetrize_input": False}, {"UPLO": "U", "symmetrize_input": False}],
    "matrix_rank": [{"rtol": 1.5}, {"tol": 1.5}, {"hermitian": True}],
}


def calls():
    for name in OURS:
        for keywords in [{}, *KEYWORDS.get(name, [])]:
            square = name in SQUARE_ONLY or "hermitian" in keywords
            for kind, (*shapes, dtype) in INPUTS.items():
                if shapes[square] and (not keywords or kind in ("tall", "complex")):
                    quick = name in QUICK and (keywords, kind) == ({}, "tall")
                    marks = () if quick else pytest.mark.wide
                    label = "-".join(map(str, [name, *sum(keywords.items(), ()), kind]))
                    case = name, keywords, kind, shapes[square], dtype
                    yield pytest.param(*case, id=label, marks=marks)


def squares(x):
    return (x * x.conj()).real


def comparable(name, keywords, result):
    """What the mathematics fixes: no sign, no order, and no choice of a completing basis."""
    if name == "qr" and keywords.get("mode") == "r":
        return squares(result)
    if name == "qr":
        q, r = result
        k = min(q.shape[-2:] + r.shape[-2:] * (keywords.get("mode") != "raw"))
        if keywords.get("mode") == "raw":
            q, r = jax.lax.linalg.householder_product(q.mT[:, :k], r), jnp.triu(q.mT[:k])
        return q @ r, q.mT.conj() @ q, squares(q[..., :k]), squares(r)
    if name == "svd" and keywords.get("compute_uv", True):
        (u, s, vh), k = result, result[1].shape[-1]
        rebuilt = u[..., :k] * s[..., None, :] @ vh[..., :k, :]
        return s, rebuilt, squares(u[..., :k]), u.mT.conj() @ u, vh @ vh.mT.conj()
    if name in ("eig", "eigvals"):
        values = result[0] if name == "eig" else result
        order = jnp.argsort(values.real + values.imag / 3)
        values = jnp.take_along_axis(values, order, -1)
        if name == "eig":
            return values, jnp.take_along_axis(squares(result[1]), order[..., None, :], -1)
        return values
    return (result[0], squares(result[1])) if name == "eigh" else result


def arguments(rng, name, kind, shape, dtype):
    a = np.asarray(CHOSEN[kind], dtype) if kind in CHOSEN else dense(rng, shape, dtype)
    if name not in ("lstsq", "solve"):
        return (a,)
    sides = shape[:-1] if kind in ("tall", "singular", "empty") else (*shape[:-1], 2)
    return a, (3 * dense(rng, sides, np.result_type(dtype, "f"))).astype(dtype)


@pytest.mark.parametrize(("name", "keywords", "kind", "shape", "dtype"), list(calls()))
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_the_same_call_gives_the_same_result(rng, name, keywords, kind, shape, dtype):
    def ours(*args):
        return getattr(linalg, name)(*args, **keywords)

    def theirs(*args):
        if (name, kind) == ("lstsq", "batched"):  # JAX takes no batch here
            return jax.vmap(jnp.linalg.lstsq)(*args)
        if (name, kind) == ("matrix_rank", "empty"):  # nor an empty matrix here
            return jnp.asarray(0)
        return getattr(jnp.linalg, name)(*args, **keywords)

    args, tol = arguments(rng, name, kind, shape, dtype), 1e-4 if dtype == "float32" else 1e-10
    found, expected = ours(*args), theirs(*args)
    assert type(found).__name__ == type(expected).__name__
    assert getattr(found, "_fields", None) == getattr(expected, "_fields", None)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (x.shape, x.dtype) == (y.shape, y.dtype)
    if kind == "singular" and name in ("solve", "inv"):
        assert np.isnan(found).all() and not np.isfinite(expected).all()
        return
    squares = tol * (name == "lstsq")  # its misfit may be a square of rounding errors
    assert_close(*(comparable(name, keywords, y) for y in (found, expected)), tol, scale=squares)

    smooth = kind != "singular" or name in ("lstsq", "pinv")
    if not smooth or kind in ("integer", "empty") or name == "matrix_rank":
        return

    def gradient(function):
        def loss(a, *rest):
            if not keywords.get("symmetrize_input", True):  # JAX's rule takes A to stay Hermitian
                a = a + a.mT.conj()
            result = comparable(name, keywords, function(a, *rest))
            parts = inexact(result)[: 2 if (name, kind) == ("lstsq", "singular") else None]
            return sum(jnp.sin(y.real + y.imag).sum() for y in parts)

        gradients = jax.grad(loss, range(len(args)))
        return (gradients if "numpy_resid" in keywords else jax.jit(gradients))(*args)

    # JAX has no derivative of eigenvectors, reflectors or a completed basis, and that of its
    # pseudoinverse is wrong if what is cut is not negligible.
    cut = name == "pinv" and not {"rtol", "rcond"}.isdisjoint(keywords)
    try:
        expected = None if cut else gradient(theirs)
    except NotImplementedError:
        expected = None
    if expected is None:
        check_derivatives(ours, [x.astype(np.result_type(x, "d")) for x in args])
    else:
        assert_close(gradient(ours), expected, 10 * tol)


def test_every_other_name_is_jax_s_own(monkeypatch):
    names = {name for name in dir(jnp.linalg) if not name.startswith("_")}
    assert names == set(linalg.__all__)
    assert {name for name in names if getattr(linalg, name) is not getattr(jnp.linalg, name)} == {
        *OURS
    }
    monkeypatch.setattr(jnp.linalg, "added_later", len, raising=False)
    assert linalg.added_later is len


@pytest.mark.parametrize("name", OURS)
def test_the_signature_is_the_same(name):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (getattr(linalg, name), getattr(jnp.linalg, name))
    )
    assert ours == theirs


@pytest.mark.wide
def test_the_cutoffs_remove_columns_of_noise():
    noise = np.float32([[1, np.sin(np.float32(np.pi))], [0, np.cos(np.float32(np.pi / 2))]])
    assert_close(linalg.pinv(noise), np.diag([1.0, 0]), 1e-6)
    c = np.linspace(5, 25, 200, dtype="float32")
    a = np.c_[c, c + np.float32(273.15)]
    x, _, rank, _ = linalg.lstsq(a - a.mean(0), 3 * (c - 15) + np.sin(7 * c))
    assert rank == 1
    assert_close(x, np.array([1.5, 1.5]), 1e-2)


@pytest.mark.wide
def test_a_singular_value_right_at_the_cutoff():
    a = np.diag([1, 0.5])
    assert linalg.lstsq(a, np.ones(2), 0.5)[2] == 2
    assert_close(linalg.pinv(a, 0.5), np.diag([1.0, 0]))


@pytest.mark.wide
def test_a_subset_of_the_svd_and_the_rank_of_odd_input(rng):
    a = dense(rng, (5, 3))
    u, s, vh = linalg.svd(a, False, subset_by_index=(1, 3))
    assert_close(s, np.linalg.svdvals(a)[1:])
    assert_close(u.T @ a @ vh.T, np.diag(s))
    assert [linalg.matrix_rank(x) for x in (np.zeros(3), np.arange(3), a * np.nan)] == [0, 1, -1]


def test_the_rank_of_a_vector():
    vectors = [[1j], [0, -2j], [0j], [1e-300], [], [1, np.nan], [np.inf]]
    assert [linalg.matrix_rank(np.array(x)) for x in vectors] == [1, 1, 0, 1, 0, -1, -1]


@pytest.mark.wide
def test_an_rcond_of_shape_one_is_a_number(rng):
    a, b = np.diag([1, 0.1, 0.01]), dense(rng, (3,))
    found, expected = (module.lstsq(a, b, np.array([0.05])) for module in (linalg, jnp.linalg))
    assert [x.shape for x in found] == [x.shape for x in expected]
    assert_close(found[0], expected[0])


def test_unused_singular_values_are_not_computed(rng):
    a, b = dense(rng, (5, 3)), dense(rng, (5,))
    without, with_s = (
        jax.jit(lambda a, b, i=i: linalg.lstsq(a, b)[:i]).lower(a, b).as_text() for i in (3, 4)
    )
    assert without.count("stablehlo.while") < with_s.count("stablehlo.while")
