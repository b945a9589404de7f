"""The updates of one factorization as transformable functions.

Each pairs an algorithm from `chains` with the same change written on the matrix Q R, which is all
that the QR rule needs. The last columns of a complete Q are not determined by a tall A, so they are
made part of the matrix: [A Q₂] is square, and its factors are unique.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqr._lanes.choices import nan_unless
from jaxqr._lanes.indexing import adjoint, eye, pad, triu
from jaxqr._lanes.products import matmul, outer
from jaxqr._lanes.scaling import is_finite
from jaxqr._qr.derivatives import Triangle, rule_through
from jaxqr._qr.factorizations import outline, qr
from jaxqr._qr.factors import positive_diagonal
from jaxqr._transform.operation import Operation
from jaxqr._update import chains
from jaxqr._update.chains import Rows

Factors = tuple[Array, Array]


def _squared_up(r: Array) -> Array:
    """The R of [A Q₂]."""
    m, n = r.shape[:2]
    return jnp.concatenate([r, eye(m, m, r)[:, n:]], axis=1)


def _edit(
    algorithm: Callable[..., Rows], change: Callable[..., Array], q: Array, r: Array, *rest: Array
) -> Factors:
    def kernel(q: Array, r: Array, *rest: Array) -> Factors:
        r = triu(r)
        rows = algorithm(Rows(_squared_up(r), adjoint(q)), *rest)
        return nan_unless(is_finite(q, r, *rest), positive_diagonal(adjoint(rows.qh), rows.r))

    def matrix(q: Array, r: Array, *rest: Array) -> Array:
        return change(matmul(q, _squared_up(Triangle.of(r).restrict(r))), *rest)

    q, r = Operation(kernel, lambda *args: outline(matrix(*args)), rule_through(matrix))(
        q, r, *rest
    )
    return q, r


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
    q, r = _edit(chains.add_products, lambda a, u, v: a + outer(u, v), q, r, u, v)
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
    q, r = _edit(
        lambda rows: chains.delete_rows(rows, k, p),
        lambda a: jnp.concatenate([a[:k], a[k + p :]]),
        q,
        r,
    )
    return q, r[:, :n]


def insert_columns(q: Array, r: Array, u: Array, k: int) -> Factors:
    m, n = len(q), r.shape[1] + u.shape[1]
    if r.size == 0:
        return _afresh(pad(u, 0, r.shape[1], 1), _mode(q) if m else "reduced")
    q, r = _edit(
        lambda rows, u: chains.insert_columns(rows, u, k),
        lambda a, u: jnp.concatenate([a[:, :k], u, a[:, k:]], axis=1),
        q,
        r,
        u,
    )
    return q, r[:, :n]


def delete_columns(q: Array, r: Array, k: int, p: int) -> Factors:
    """Move the columns to the end, where they can be cut off."""
    n, reduced = r.shape[1], _mode(q) == "reduced"

    def moved(a: Array) -> Array:
        return jnp.concatenate([a[:, :k], a[:, k + p : n], a[:, k : k + p], a[:, n:]], axis=1)

    if r.size:
        q, r = _edit(
            lambda rows: chains.clear_subdiagonals(rows._replace(r=moved(rows.r)), p, k),
            moved,
            q,
            r,
        )
    kept = n - p if reduced else len(r)
    return q[:, :kept], r[:kept, : n - p]
