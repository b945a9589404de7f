"""The public functions that change an existing factorization."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._qr.api import QRResult
from jaxqr._transform import arguments
from jaxqr._transform.dispatch import compiled
from jaxqr._update import changes, streaming

Which = Literal["row", "col"]


def _factors(q: ArrayLike, r: ArrayLike) -> tuple[dict[str, Array], int, int]:
    q, r = arguments.matrix("q", q), arguments.matrix("r", r)
    (m, size), (rows, n) = q.shape[-2:], r.shape[-2:]
    if size != rows or size not in (m, min(m, n)):
        raise ValueError(
            f"`q` has shape {q.shape} and `r` has shape {r.shape}. Pass reduced factors, "
            f"(..., m, k) and (..., k, n) with k = min(m, n), or complete ones with k = m."
        )
    return {"q": q, "r": r}, m, n


def _rows(name: str, value: ArrayLike, n: int) -> Array:
    x = arguments.array(name, value)
    if x.shape[-1:] != (n,):
        raise ValueError(
            f"`{name}` got shape {x.shape}, but `r` has {n} columns. "
            f"Pass one row ({n},) or several (..., p, {n})."
        )
    return jnp.atleast_2d(x)


@compiled()
def qr_update(q: ArrayLike, r: ArrayLike, u: ArrayLike, v: ArrayLike) -> QRResult:
    """The factors of Q R + u vᴴ, in the mode of those given.

    ``u`` and ``v`` are vectors (m,) and (n,), or columns (..., m, p) and (..., n, p). Each column
    costs O(mn) on reduced factors and O(m² + mn) on complete ones.

    >>> import jax.numpy as jnp, jaxqr
    >>> Q, R = jaxqr.qr(jnp.array([[3.0], [0.0]]))
    >>> Q, R = jaxqr.qr_update(Q, R, jnp.array([0.0, 4.0]), jnp.array([1.0]))
    >>> print(jnp.array_str(R, precision=3))
    [[5.]]
    """
    factors, m, n = _factors(q, r)
    u, _ = arguments.columns("u", u, m, f"`q` has {m} rows")
    v, _ = arguments.columns("v", v, n, f"`r` has {n} columns")
    if u.shape[-1] != v.shape[-1]:
        raise ValueError(
            f"`u` has {u.shape[-1]} columns and `v` has {v.shape[-1]}. Pass as many of each."
        )
    return QRResult(*arguments.call(changes.update, factors | {"u": u, "v": v}))


@compiled("k", "which")
def qr_insert(q: ArrayLike, r: ArrayLike, u: ArrayLike, k: int, which: Which = "row") -> QRResult:
    """The factors of Q R with ``u`` inserted before row or column ``k``, which is static.

    ``u`` is one row (n,) or rows (..., p, n); with ``which="col"``, one column (m,) or columns
    (..., m, p). A square Q counts as complete, and stays square. The cost is that of `qr_update`.

    >>> import jax.numpy as jnp, jaxqr
    >>> Q, R = jaxqr.qr(jnp.array([[3.0], [0.0]]))
    >>> print(jnp.array_str(jaxqr.qr_insert(Q, R, jnp.array([4.0]), 2).R, precision=3))
    [[5.]]
    """
    arguments.option("which", which, ("row", "col"))
    factors, m, n = _factors(q, r)
    insert: Callable[..., changes.Factors]
    if which == "row":
        insert, size, u = changes.insert_rows, m, _rows("u", u, n)
    else:
        insert, size, u = (
            changes.insert_columns,
            n,
            arguments.columns("u", u, m, f"`q` has {m} rows")[0],
        )
    k = arguments.integer("k", k, -size, size)
    return QRResult(*arguments.call(insert, factors | {"u": u}, k=k + size if k < 0 else k))


@compiled("k", "p", "which")
def qr_delete(q: ArrayLike, r: ArrayLike, k: int, p: int = 1, which: Which = "row") -> QRResult:
    """The factors of Q R without the ``p`` rows or columns from ``k`` on. Both are static.

    A square Q counts as complete, and stays square. The cost is that of `qr_update`.

    >>> import jax.numpy as jnp, jaxqr
    >>> Q, R = jaxqr.qr(jnp.array([[3.0], [7.0], [4.0]]))
    >>> print(jnp.array_str(jaxqr.qr_delete(Q, R, 1).R, precision=3))
    [[5.]]
    """
    arguments.option("which", which, ("row", "col"))
    factors, m, n = _factors(q, r)
    delete, size = (changes.delete_rows, m) if which == "row" else (changes.delete_columns, n)
    k = arguments.integer("k", k, -size, size - 1) % size
    return QRResult(*arguments.call(delete, factors, k=k, p=arguments.integer("p", p, 0, size - k)))


def _streamed(r: ArrayLike, rows: ArrayLike) -> dict[str, Array]:
    r = arguments.square("r", r)
    return {"r": r, "rows": _rows("rows", rows, r.shape[-1])}


@compiled()
def append_rows(r: ArrayLike, rows: ArrayLike) -> Array:
    """The R of A with ``rows`` added, from the R of A alone, in O(n²) per row.

    ``r`` has shape (..., n, n), and so has the result; zeros stand for a matrix with no rows yet.
    ``rows`` is one row (n,) or several (..., p, n).

    >>> import jax.numpy as jnp, jaxqr
    >>> print(jaxqr.append_rows(jnp.diag(jnp.array([3.0, 1.0])), jnp.array([4.0, 0.0])).diagonal())
    [5. 1.]
    """
    return arguments.call(streaming.append, _streamed(r, rows))


@compiled()
def remove_rows(r: ArrayLike, rows: ArrayLike) -> Array:
    """The inverse of `append_rows`: the triangle whose Gram matrix is RᴴR − rowsᴴ rows.

    If that matrix is not positive semidefinite, the result is NaN. Removing a row that dominated
    the others loses the digits that it hid.

    >>> import jax.numpy as jnp, jaxqr
    >>> r = jaxqr.remove_rows(jnp.diag(jnp.array([5.0, 1.0])), jnp.array([4.0, 0.0]))
    >>> print(jnp.array_str(r.diagonal(), precision=3))
    [3. 1.]
    """
    return arguments.call(streaming.remove, _streamed(r, rows))
