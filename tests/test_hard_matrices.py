"""A seeded sweep of hard small matrices, mixed within each batch so that both kernels serve it."""

import itertools

import numpy as np
import pytest

import jaxqr
from tests.support.accelerators import on_gpu
from tests.support.matrices import dense, eps, extreme_scales, listed

KINDS = ["integer", "graded columns", "graded rows", "nearly dependent", "underflow", "overflow"]
SHAPES = [(2, 2), (3, 3), (4, 4), (5, 3), (3, 5), (8, 4), (4, 8), (6, 6), (12, 5), (9, 9)]
PER_SHAPE = 20_000


def hard_matrices(rng, shape, dtype):
    """The matrices, the kind of each, and the integers that some are made of."""
    (m, n), count, u = shape, PER_SHAPE, eps(dtype)
    kinds = rng.integers(len(KINDS), size=count)
    integers = rng.integers(-1, 2, (count, m, n)) * (rng.random((count, m, n)) < 0.8)
    gaussian = dense(rng, (count, m, n), dtype)
    k = min(shape) - 1
    product = dense(rng, (count, m, k), dtype) @ dense(rng, (count, k, n), dtype)
    small, large = extreme_scales(dtype)
    either = np.where(rng.random((count, 1, 1)) < 0.5, integers, gaussian)
    choices = [
        integers,
        gaussian * u ** rng.uniform(-1, 1, (count, 1, n)),
        gaussian * u ** rng.uniform(-1, 1, (count, m, 1)),
        product + gaussian * u ** rng.uniform(0, 1.5, (count, 1, 1)),
        either * 2.0 ** np.round(np.log2(small) + 4),
        either * 2.0 ** np.round(np.log2(large) - 4),
    ]
    a = np.choose(kinds[:, None, None], choices).astype(dtype)
    whole = (kinds == 0) | ((kinds >= 4) & (either == integers).all((1, 2)))
    return a, kinds, whole, integers


def exact_ranks(integers):
    """By elimination modulo a prime that exceeds every minor (Hadamard's bound is 9^4.5)."""
    prime, a = 2**31 - 1, integers.astype(np.int64)
    members, ranks = np.arange(len(a)), np.zeros(len(a), int)
    for j in range(a.shape[2]):
        row = a[members, (a[:, :, j] != 0).argmax(1)]
        found = row[:, j] != 0
        cleared = (a * row[:, None, j, None] - a[:, :, j, None] * row[:, None]) % prime
        a, ranks = np.where(found[:, None, None], cleared, a), ranks + found
    return ranks


def wide(x):
    return np.asarray(x).astype(np.clongdouble if np.iscomplexobj(x) else np.longdouble)


def norms(x):
    return abs(x).sum(1).max(1)


def ratio(error, size):
    return np.divide(norms(error), size, out=np.zeros_like(size), where=norms(error) != 0)


def adjoint(x):
    return x.conj().mT


def orthogonality(q):
    return norms(adjoint(q) @ q - np.eye(q.shape[2])) / q.shape[1]


def qr_ratios(a, given, qr):
    q, r = map(wide, qr(given))
    return {"residual": ratio(a - q @ r, len(a[0]) * norms(a)), "Q": orthogonality(q)}, None


def svd_ratios(a, given, svd):
    u, s, vh = map(wide, svd(given))
    assert (np.diff(s) <= 0).all() and (s >= 0).all()
    residual = ratio(a - u * s[:, None] @ vh, len(a[0]) * norms(a))
    return {"residual": residual, "U": orthogonality(u), "V": orthogonality(adjoint(vh))}, None


def optimality(a, b, x):
    """‖Aᴴr‖ / (max(m, n)·‖A‖·(‖b‖ + ‖A‖‖x‖))."""
    size = max(a.shape[1:]) * norms(a) * (norms(b) + norms(a) * norms(x))
    return ratio(adjoint(a) @ (b - a @ x), size)


def lstsq_ratios(a, given, lstsq):
    rng, size = np.random.default_rng(1), abs(given).max((1, 2), keepdims=True)
    known = dense(rng, (len(a), a.shape[2], 1), given.dtype)
    inside = given @ known
    b = np.concatenate([inside, size * dense(rng, inside.shape, given.dtype)], axis=2)
    x, _, rank = lstsq(given, b)
    (b_0, b_1), (x_0, x_1) = (np.split(wide(y), 2, axis=2) for y in (b, x))
    # b was rounded at the size of ``known``, which may be far longer than the shortest solution.
    size = max(a.shape[1:]) * norms(a) * np.maximum(norms(x_0), norms(known))
    return {"consistent": ratio(b_0 - a @ x_0, size), "optimal": optimality(a, b_1, x_1)}, rank


def pinv_ratios(a, given, pinv):
    identity = np.broadcast_to(np.eye(len(a[0])), (len(a), len(a[0]), len(a[0])))
    return {"optimal": optimality(a, identity, wide(pinv(given)))}, None


CHECKS = {"qr": qr_ratios, "lstsq": lstsq_ratios, "pinv": pinv_ratios, "svd": svd_ratios}
DTYPES = ["float32", "float64", "float32", "complex64"]
CASES = [(name, *case, "cpu") for case in zip(SHAPES, itertools.cycle(DTYPES)) for name in CHECKS]
CASES += [
    ("lstsq", (8, 4), "float32", "cuda"),
    ("lstsq", (12, 5), "float64", "cuda"),
    ("pinv", (3, 5), "float32", "cuda"),
    ("qr", (4, 2), "complex64", "cuda"),
    ("qr", (6, 4), "complex64", "cuda"),
    ("qr", (12, 4), "float32", "cuda"),
    ("svd", (3, 3), "float32", "cuda"),
]
QUICK = [("lstsq", (4, 4), "float32", "cpu"), ("svd", (4, 4), "float32", "cpu")]


@pytest.mark.parametrize(("name", "shape", "dtype", "platform"), listed(CASES, QUICK))
def test_no_nan_no_large_ratio_and_exact_ranks(rng, name, shape, dtype, platform):
    a, kinds, whole, integers = hard_matrices(rng, shape, dtype)
    function = getattr(jaxqr, name)
    ratios, rank = CHECKS[name](wide(a), a, function if platform == "cpu" else on_gpu(function))
    for label, values in ratios.items():
        values = np.nan_to_num(values / (eps(dtype) / 2), nan=np.inf)
        worst = values.argmax()
        assert values[worst] < 30, f"member {worst}, {KINDS[kinds[worst]]}: {label} {values[worst]}"
    if rank is not None:
        assert np.array_equal(np.asarray(rank)[whole], exact_ranks(integers[whole]))


@pytest.mark.wide
@pytest.mark.parametrize("shape", [(3, 3), (4, 8)])
def test_solutions_of_integer_problems_are_the_shortest(rng, shape):
    a, _, whole, integers = hard_matrices(rng, shape, "float32")
    scale = abs(a[whole]).max((1, 2), keepdims=True).astype(float)
    expected = np.linalg.pinv(integers[whole], 1e-10)
    error = abs(np.asarray(jaxqr.pinv(a))[whole] * scale - expected).max((1, 2))
    assert (error <= 200 * eps("float32") * abs(expected).max((1, 2))).all()
