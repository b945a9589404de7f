"""Every public function as a map from arrays to arrays, for tests that hold for them all."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from jaxqr import linalg
from jaxqr._transform import arguments
from tests.support.differences import assert_close, inexact
from tests.support.matrices import dense


class Entry(NamedTuple):
    """The first ``scaled`` arguments are in the units of A.

    If ``linear``, the first result is linear in the second argument.
    """

    function: Callable
    shapes: tuple[tuple[int, ...], ...]
    quick: bool = False
    scaled: int = 2
    may_be_empty: bool = True
    linear: bool = False

    def arguments(self, dtype="float64", batch=(), seed=0):
        rng = np.random.default_rng(seed)
        return tuple(dense(rng, batch + shape, dtype) for shape in self.shapes)


def regularised(a, b, w):
    weights = abs(w[..., 0]) ** 2
    return jaxqr.lstsq(a, b, weights=weights, ridge=weights.sum(-1))


def regularised_covariance(a, w):
    weights = abs(w[..., 0]) ** 2
    return jaxqr.covariance(a, 0.3, weights=weights, ridge=weights.sum(-1) / 1000)


def diagnosed(a, b, **options):
    """With the root of the determinant that, unlike its logarithm, has the units of A."""
    fit = jaxqr.diagnostics(a, b, **options)
    return fit._replace(logdet=jnp.exp(fit.logdet / max(2 * a.shape[-1], 1)))


def diagnosed_with_a_ridge(a, b, w):
    weights = abs(w[..., 0]) ** 2
    return diagnosed(a, b, weights=weights, ridge=weights.sum(-1))


def penalised(a, b, penalty):
    return jaxqr.lstsq(a, b, ridge=3.0, penalty=penalty)


def within_bounds(a, b, c):
    c = abs(arguments.matrix("c", c))
    return jaxqr.lstsq(a.real, b.real, bounds=(0, 0.9), constraints=(c, c.mean(-1, keepdims=True)))


def approximated(a):
    """The product of the two factors, since only that has a derivative."""
    left, right = jaxqr.low_rank(a, min(2, a.shape[-1]))
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def definite(b):
    """B with a dominant diagonal."""
    b = arguments.square("b", b)
    sums = (abs(b) + abs(b).mT).sum(-1, keepdims=True).astype(b.dtype)
    return jnp.triu(b, 1) + jnp.tril(b, -1) + jnp.triu(jnp.tril(jnp.broadcast_to(sums, b.shape)))


def like_qr(a):
    """A caller's routine, with other signs than ours."""
    q, r = jaxqr.qr(a, method="givens")
    return -q, -r


def like_eigh(a):
    values, vectors = jaxqr.eigh(a, method="qr")
    return values[::-1], -vectors[:, ::-1]


def like_svd(a, full_matrices=True):
    u, s, vh = jaxqr.svd(a, full_matrices=full_matrices)
    return -u, s, -vh


def raw_qr(a):
    """R and the reflectors apart, since only R has the units of A."""
    packed, tau = linalg.qr(a, "raw")
    return jnp.tril(packed), jnp.triu(packed, 1), tau


def with_singular_values(a, b):
    x, residuals, rank, s = linalg.lstsq(a, b)
    return x, residuals, rank.astype("int32"), s  # as in JAX, that rank has 64 bits


def ranked(a):
    """A, or NaN if its rank is −1; and the rank. The tests need a result that is no integer."""
    rank, a = linalg.matrix_rank(a).astype("int32"), arguments.matrix("a", a)
    a = a.astype("float32") if a.dtype.kind == "i" else a
    return jnp.where(rank[..., None, None] < 0, jnp.nan, a), rank


TALL, WIDE, SQUARE = (5, 3), (3, 4), (4, 4)

TABLE = {
    "qr": Entry(jaxqr.qr, (TALL,), quick=True),
    "qr wide": Entry(jaxqr.qr, (WIDE,)),
    "qr complete": Entry(lambda a: jaxqr.qr(a, "complete"), (TALL,)),
    "qr r": Entry(lambda a: jaxqr.qr(a, "r"), (TALL,)),
    "qr givens": Entry(lambda a: jaxqr.qr(a, "complete", method="givens"), (TALL,)),
    "qr tsqr": Entry(lambda a: jaxqr.qr(a, method="tsqr"), ((9, 3),)),
    "qr cgs": Entry(lambda a: jaxqr.qr(a, method="cgs"), (WIDE,)),
    "qr mgs": Entry(lambda a: jaxqr.qr(a, method="mgs"), (TALL,)),
    "qr cgs2": Entry(lambda a: jaxqr.qr(a, method="cgs2"), (TALL,)),
    "lq": Entry(jaxqr.lq, (WIDE,)),
    "qr_banded": Entry(lambda a: jaxqr.qr_banded(a, 1), (SQUARE,)),
    "qr_pivoted": Entry(jaxqr.qr_pivoted, (TALL,)),
    "qr_factor": Entry(lambda a: jaxqr.qr_factor(a).R, (WIDE,)),
    "apply_q": Entry(lambda a, x: jaxqr.apply_q(jaxqr.qr_factor(a), x), (TALL, (5, 2))),
    "qr_solve": Entry(lambda a, b: jaxqr.qr_solve(jaxqr.qr_factor(a), b), (TALL, (5, 2))),
    "qr_update": Entry(lambda a, u, v: jaxqr.qr_update(*jaxqr.qr(a), u, v), (TALL, (5, 2), (3, 2))),
    "qr_insert row": Entry(lambda a, u: jaxqr.qr_insert(*jaxqr.qr(a), u, 1), (TALL, (1, 3))),
    "qr_insert col": Entry(
        lambda a, u: jaxqr.qr_insert(*jaxqr.qr(a), u, 1, "col"), (TALL, (5, 1)), may_be_empty=False
    ),
    "qr_delete row": Entry(lambda a: jaxqr.qr_delete(*jaxqr.qr(a), 1), (TALL,)),
    "qr_delete col": Entry(
        lambda a: jaxqr.qr_delete(*jaxqr.qr(a), 1, 1, "col"), (TALL,), may_be_empty=False
    ),
    "append_rows": Entry(jaxqr.append_rows, (SQUARE, (2, 4))),
    "remove_rows": Entry(lambda r, rows: jaxqr.remove_rows(r, rows / 10_000), (SQUARE, (2, 4))),
    "lstsq": Entry(jaxqr.lstsq, (TALL, (5, 2)), quick=True),
    "lstsq weights ridge": Entry(regularised, (TALL, (5, 2), (5, 1)), scaled=0),
    "lstsq wide weights ridge": Entry(regularised, (WIDE, (3, 2), (3, 1)), scaled=0),
    "lstsq pivoted": Entry(lambda a, b: jaxqr.lstsq(a, b, method="pivoted"), (TALL, (5, 1))),
    "lstsq svd": Entry(lambda a, b: jaxqr.lstsq(a, b, method="svd"), (WIDE, (3, 1))),
    "lstsq normal refine": Entry(
        lambda a, b: jaxqr.lstsq(a, b, method="normal", refine=True), (TALL, (5, 1))
    ),
    "lstsq rcond": Entry(lambda a, b: jaxqr.lstsq(a, b, 0.4), (TALL, (5, 1))),
    "lstsq fast": Entry(lambda a, b: jaxqr.lstsq(a, b, method="fast"), (TALL, (5, 1)), scaled=0),
    "lstsq mask": Entry(
        lambda a, b: jaxqr.lstsq(a, b, weights=jnp.arange(b.shape[-2]) != 2), (TALL, (5, 2))
    ),
    "pinv": Entry(jaxqr.pinv, (TALL,)),
    "project": Entry(jaxqr.project, (TALL, (5, 2))),
    "svd": Entry(jaxqr.svd, (TALL,)),
    "svd wide": Entry(jaxqr.svd, (WIDE,)),
    "polar": Entry(jaxqr.polar, (TALL,)),
    "polar wide": Entry(jaxqr.polar, (WIDE,)),
    "matrix_function": Entry(lambda a: jaxqr.matrix_function(jnp.abs, a), (SQUARE,)),
    "hessenberg": Entry(jaxqr.hessenberg, (SQUARE,)),
    "schur": Entry(jaxqr.schur, (SQUARE,)),
    "eig": Entry(jaxqr.eig, (SQUARE,)),
    "eigvals": Entry(jaxqr.eigvals, (SQUARE,)),
    "eigh": Entry(jaxqr.eigh, (SQUARE,)),
    "eigvalsh": Entry(jaxqr.eigvalsh, (SQUARE,)),
    "qr_iteration": Entry(
        lambda a: jaxqr.qr_iteration(a + a.swapaxes(0 if a.ndim < 2 else -2, -1).conj())[:2],
        (SQUARE,),
    ),
    "lstsq wide": Entry(jaxqr.lstsq, (WIDE, (3, 2))),
    "svd full": Entry(lambda a: jaxqr.svd(a, full_matrices=True), (WIDE,)),
    "svdvals": Entry(jaxqr.svdvals, (TALL,)),
    "linalg solve": Entry(linalg.solve, (SQUARE, (4, 2))),
}
for name, entry in TABLE.items():
    if name.split()[0] in ("apply_q", "qr_solve", "lstsq", "project") or name == "linalg solve":
        TABLE[name] = entry._replace(linear=True)
TABLE |= {
    "lstsq constraints": Entry(
        lambda a, b, c, d: jaxqr.lstsq(a, b, constraints=(c, d)),
        (TALL, (5, 2), (1, 3), (1, 2)),
        may_be_empty=False,
    ),
    "nnls": Entry(lambda a, b: jaxqr.nnls(a.real, b.real), (TALL, (5, 2))),
    "covariance": Entry(jaxqr.covariance, (TALL,)),
    "covariance qr": Entry(lambda a: jaxqr.covariance(a, method="qr"), (TALL,)),
    "covariance fast": Entry(lambda a: jaxqr.covariance(a, method="fast"), (TALL,), scaled=0),
    "eigh qr": Entry(lambda a: jaxqr.eigh(a, method="qr"), (SQUARE,)),
    "eigvalsh qr": Entry(lambda a: jaxqr.eigvalsh(a, method="qr"), (SQUARE,)),
    "covariance rcond weights ridge": Entry(regularised_covariance, (WIDE, (3, 1)), scaled=0),
    "balance": Entry(jaxqr.balance, (SQUARE,)),
    "schur sorted": Entry(lambda a: jaxqr.schur(a, sort="lhp"), (SQUARE,)),
    "solve_triangular": Entry(jaxqr.solve_triangular, (SQUARE, (4, 2)), linear=True),
    "lq l": Entry(lambda a: jaxqr.lq(a, "l"), (WIDE,)),
    "polar proper": Entry(lambda a: jaxqr.polar(a.real, proper=True), (SQUARE,)),
    "qr kernel": Entry(lambda a: jaxqr.qr(a, kernel=like_qr), (TALL,)),
    "eigh kernel": Entry(lambda a: jaxqr.eigh(a, kernel=like_eigh), (SQUARE,)),
    "svd kernel": Entry(lambda a: jaxqr.svd(a, kernel=like_svd), (WIDE,)),
    "linalg inv": Entry(linalg.inv, (SQUARE,)),
    "linalg qr": Entry(raw_qr, (TALL,)),
    "linalg lstsq": Entry(with_singular_values, (TALL, (5, 2))),
    "linalg pinv": Entry(linalg.pinv, (WIDE,)),
    "linalg svd": Entry(lambda a: linalg.svd(a, hermitian=True), (SQUARE,)),
    "linalg svdvals": Entry(linalg.svdvals, (WIDE,)),
    "linalg matrix_rank": Entry(ranked, (TALL,)),
    "linalg eigh": Entry(lambda a: linalg.eigh(a, "U", symmetrize_input=False), (SQUARE,)),
    "linalg eigvalsh": Entry(linalg.eigvalsh, (SQUARE,)),
    "diagnostics": Entry(diagnosed, (TALL, (5, 2))),
    "diagnostics wide weights ridge": Entry(
        diagnosed_with_a_ridge, (WIDE, (3, 2), (3, 1)), scaled=0
    ),
    "lstsq penalty": Entry(penalised, (TALL, (5, 2), (2, 3)), scaled=3, linear=True),
    "lstsq bounds": Entry(within_bounds, (TALL, (5, 2), (1, 3)), may_be_empty=False),
    "low_rank": Entry(approximated, (TALL,)),
    "eigh b": Entry(lambda a, b: jaxqr.eigh(a, definite(b)), (SQUARE, SQUARE), scaled=1),
    "eigvalsh b": Entry(lambda a, b: jaxqr.eigvalsh(a, definite(b)), (SQUARE, SQUARE)),
}


VARIANTS = {f"qr {method}" for method in ("givens", "tsqr", "cgs", "mgs", "cgs2")}
VARIANTS |= {"lstsq pivoted", "lstsq svd", "lstsq normal refine", "svd wide", "polar wide"}
VARIANTS |= {"lstsq rcond", "svd full", "covariance qr", "eigh qr", "eigvalsh qr"}
VARIANTS |= {"covariance fast", "lq l", "polar proper", "eigh kernel", "svd kernel", "eigvalsh b"}
VARIANTS |= {"diagnostics wide weights ridge"}
VARIANTS |= {f"linalg {name}" for name in ("lstsq", "pinv", "svdvals", "matrix_rank", "eigvalsh")}


def entries(*, variants=True, linear=False):
    """The table as pytest parameters. A variant differs from another entry only in its kernel."""
    return [
        pytest.param(entry, id=name, marks=() if entry.quick else pytest.mark.wide)
        for name, entry in TABLE.items()
        if (variants or name not in VARIANTS) and (entry.linear or not linear)
    ]


def check_any_scale(entry, args):
    """Scaling all the float32 data scales each result by a power of that factor.

    At 2^±40 the fast kernels give up, and at 2^±62 squares are about to leave the range.
    """

    def at(exponent):
        factor = np.float32(2.0**exponent)
        with jax.enable_x64(False):
            scaled = (x * factor if i < entry.scaled else x for i, x in enumerate(args))
            return jax.device_get(inexact(entry.function(*scaled)))

    plain, norm = at(0), np.linalg.norm
    pairs = zip(plain, at(1), strict=True)
    powers = [round(np.log2(norm(twice) / norm(y))) if y.any() else 0 for y, twice in pairs]
    for exponent in (-100, -62, -40, 40, 62, 100):
        for y, power, found in zip(plain, powers, at(exponent), strict=True):
            if abs(exponent * power) <= 100:  # else the answer itself is out of range
                assert_close(found / np.float64(2.0 ** (exponent * power)), y, 1e-3)
