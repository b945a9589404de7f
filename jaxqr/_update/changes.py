"""The updates of one factorization as transformable functions.

Each pairs an algorithm from `chains` with the same change written on the matrix Q R, which is all
that the QR rule needs. The last columns of a complete Q are not determined by a tall A, so they are
made part of the matrix: [A Q₂] is square, and its factors are unique.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye, pad, triu
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import is_finite
from jaxqr._qr.derivatives import Triangle, rule_through
from jaxqr._qr.factorizations import placeholders, qr
from jaxqr._qr.factors import positive_diagonal
from jaxqr._transform.operation import Operation
from jaxqr._update import chains
from jaxqr._update.chains import Rows

Factors = tuple[Array, Array]


def _squared_up(r: Array) -> Array:
    """The R of [A Q₂]."""
    m, n = r.shape[:2]
    return jnp.concatenate([r, eye(m, m, r)[:, n:]], axis=1)


@functools.cache  # so that equal calls share what was compiled
def _edit(algorithm: Callable[..., Rows], change: Callable[..., Array], *where: int) -> Operation:
    """The operation that takes Q, R and further arrays, and returns the changed Q and R.

    ``algorithm`` changes the factors. ``change`` does the same to their product, for the
    derivative. Both are also passed the further arrays, and then the positions ``where``.
    """

    def kernel(q: Array, r: Array, *rest: Array) -> Factors:
        r = triu(r)
        rows = algorithm(Rows(_squared_up(r), adjoint(q)), *rest, *where)
        return nan_unless(is_finite(q, r, *rest), positive_diagonal(adjoint(rows.qh), rows.r))

    def matrix(q: Array, r: Array, *rest: Array) -> Array:
        return change(matmul(q, _squared_up(Triangle.of(r).restrict(r))), *rest, *where)

    return Operation(kernel, lambda *args: placeholders(matrix(*args)), rule_through(matrix))


def _plus_products(a: Array, u: Array, v: Array) -> Array:
    return a + outer(u, v)


def _without_rows(a: Array, k: int, p: int) -> Array:
    return jnp.concatenate([a[:k], a[k + p :]])


def _with_columns(a: Array, u: Array, k: int) -> Array:
    return jnp.concatenate([a[:, :k], u, a[:, k:]], axis=1)


def _moved(a: Array, k: int, p: int, n: int) -> Array:
    """Move the p columns that start at column k to the end of the first n columns."""
    return jnp.concatenate([a[:, :k], a[:, k + p : n], a[:, k : k + p], a[:, n:]], axis=1)


def _move_columns(rows: Rows, k: int, p: int, n: int) -> Rows:
    return chains.clear_subdiagonals(rows._replace(r=_moved(rows.r, k, p, n)), p, k)


def _mode(q: Array) -> str:
    return "complete" if q.shape[0] == q.shape[1] else "reduced"


def _afresh(a: Array, mode: str) -> Factors:
    """When the old or the new matrix is empty there is nothing to update."""
    q, r = qr(a, mode, "householder")
    return q, r


def update(q: Array, r: Array, u: Array, v: Array) -> Factors:
    if r.size == 0:
        return q, r
    n = r.shape[1]
    v = pad(v, 0, max(len(r) - n, 0))
    q, r = _edit(chains.add_products, _plus_products)(q, r, u, v)
    return q, r[:, :n]


def insert_rows(q: Array, r: Array, rows: Array, k: int) -> Factors:
    """Insert zero rows, then add the new ones by an update."""
    (m, size), p = q.shape, len(rows)
    axes = jnp.eye(m + p, p, -k, q.dtype)
    q = jnp.concatenate([q[:k], jnp.zeros((p, size), q.dtype), q[k:]])
    if m == size:
        q, r = jnp.concatenate([q, axes], axis=1), pad(r, 0, p)
    return update(q, r, axes, adjoint(rows))


def delete_rows(q: Array, r: Array, k: int, p: int) -> Factors:
    m, n = len(q), r.shape[1]
    if r.size == 0 or p == m:
        return _afresh(jnp.zeros((m - p, n), q.dtype), _mode(q))
    q, r = _edit(chains.delete_rows, _without_rows, k, p)(q, r)
    return q, r[:, :n]


def insert_columns(q: Array, r: Array, u: Array, k: int) -> Factors:
    m, n = len(q), r.shape[1] + u.shape[1]
    if r.size == 0:
        return _afresh(pad(u, 0, r.shape[1], 1), _mode(q) if m else "reduced")
    q, r = _edit(chains.insert_columns, _with_columns, k)(q, r, u)
    return q, r[:, :n]


def delete_columns(q: Array, r: Array, k: int, p: int) -> Factors:
    """Move the columns to the end, where they can be cut off."""
    n, reduced = r.shape[1], _mode(q) == "reduced"
    if r.size:
        q, r = _edit(_move_columns, _moved, k, p, n)(q, r)
    kept = n - p if reduced else len(r)
    return q[:, :kept], r[:kept, : n - p]
