import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, grid, of_rank
from tests.support.ratios import check_qr

EDITS = ["update", "insert row", "insert col", "delete row", "delete col"]
FORMS = [((7, 4), "reduced"), ((7, 4), "complete"), ((3, 5), "complete"), ((5, 4), "reduced")]


def edit_of(rng, edit, a, p, last):
    """The function's name, its arguments after q and r, and the changed matrix."""
    (m, n), (verb, _, which) = a.shape, edit.partition(" ")
    if verb == "update":
        u, v = dense(rng, (m, p), a.dtype), dense(rng, (n, p), a.dtype)
        return "qr_update", (u, v), a + u @ v.conj().T
    axis = ("row", "col").index(which)
    if verb == "insert":
        u, k = dense(rng, (m, p) if axis else (p, n), a.dtype), a.shape[axis] * last
        return "qr_insert", (u, k, which), np.insert(a, [k] * p, u, axis)
    k = (a.shape[axis] - p) * last
    return "qr_delete", (k, p, which), np.delete(a, range(k, k + p), axis)


@pytest.mark.parametrize(
    ("edit", "form", "dtype"),
    grid(
        EDITS,
        range(4),
        ["float64", "complex128"],
        quick=[(e, 0, "complex128") for e in EDITS],
        cycle=True,
    ),
)
@pytest.mark.usefixtures("unoptimised")
def test_matches_a_fresh_factorization_and_scipy(rng, edit, form, dtype):
    shape, mode = FORMS[form]
    a = dense(rng, shape, dtype)
    factors = tuple(map(np.array, jaxqr.qr(a, mode)))
    for p, last in [(1, True), (2, False)] if dtype == "float64" else [(1, False), (2, True)]:
        name, args, changed = edit_of(rng, edit, a, p, last)
        q, r = map(np.asarray, getattr(jaxqr, name)(*factors, *args))
        check_qr(edit, changed, q, r)
        their_q, their_r = getattr(scipy.linalg, name)(*factors, *args)
        assert (q.shape, r.shape) == (their_q.shape, their_r.shape)
        assert_close(abs(r), abs(their_r))
        assert_close(abs(r[: min(r.shape)]), abs(np.linalg.qr(changed, "r")))


@pytest.mark.wide
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("form", [1, 2])
@pytest.mark.usefixtures("unoptimised")
def test_derivative_of_the_whole_complete_q(rng, edit, form):
    a = dense(rng, FORMS[form][0], "complex128")
    name, args, _ = edit_of(rng, edit, a, 2, False)
    check_derivatives(lambda a: getattr(jaxqr, name)(*jaxqr.qr(a, "complete"), *args), (a,))


def test_changes_that_add_no_new_direction():
    a = np.eye(5, 2)
    q, r = jaxqr.qr(a)
    check_qr("update", a - a * [1, 0], *jaxqr.qr_update(q, r, -a[:, 0], np.array([1.0, 0])))
    check_qr("insert", a[:, [0, 0, 1]], *jaxqr.qr_insert(q, r, a[:, 0], -2, "col"))
    check_qr("delete", a[2:], *jaxqr.qr_delete(q, r, 0, 2))


def test_append_then_remove():
    r, row = np.diag([3.0, 1]), np.array([4.0, 0])
    assert_close(jaxqr.append_rows(r, row), np.diag([5, 1]))
    assert_close(jaxqr.remove_rows(np.diag([5.0, 1]), row), r)


@pytest.mark.wide
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_ten_thousand_rows_in_a_scan(rng, dtype):
    a = dense(rng, (10_000, 5), dtype)
    r, _ = jax.lax.scan(
        lambda r, row: (jaxqr.append_rows(r, row), None), jnp.zeros((5, 5), dtype), a
    )
    assert_close(r, jaxqr.qr(a, "r"), 1e-12)
    assert_close(jaxqr.remove_rows(r, a[:100]), jaxqr.qr(a[100:], "r"), 1e-12)


@pytest.mark.wide
def test_gradient_through_a_scan_from_zeros(rng):
    def final(a):
        return jax.lax.scan(lambda r, row: (jaxqr.append_rows(r, row), None), jnp.zeros((3, 3)), a)[
            0
        ]

    check_derivatives(final, (dense(rng, (6, 3)),))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_removal_down_to_a_singular_matrix(rng, dtype):
    """Row by row to nothing, from full rank, low rank, and a dependent column in the middle."""
    a = np.stack(
        [dense(rng, (5, 4), dtype), of_rank(rng, (5, 4), 2, dtype), dense(rng, (5, 4), dtype)]
    )
    a[2, :, 1] = 2 * a[2, :, 0]
    r = jaxqr.qr(a, "r")
    for i in range(5):
        r = np.asarray(jaxqr.remove_rows(r, a[:, i : i + 1]))
        assert_close(r.conj().mT @ r, a[:, i + 1 :].conj().mT @ a[:, i + 1 :], 1e-9, scale=1)


def test_impossible_removal_gives_nan():
    r = np.array([np.diag([3.0, 1]), np.diag([3.0, 0]), np.zeros((2, 2)), np.diag([5.0, 1])])
    rows = np.array([[[3.0001, 0]], [[1, 1e-3]], [[1e-9, 0]], [[4, 0]]])
    result = np.asarray(jaxqr.remove_rows(r, rows))
    assert np.isnan(result[:3]).all()
    assert_close(result[3], np.diag([3, 1]))
