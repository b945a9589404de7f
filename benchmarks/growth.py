"""How time, first-call time and temporary memory grow with the size of the problem."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxqr
from benchmarks.timing import race

Case = tuple[dict[str, Callable[..., Any]], list[Any]]


def _gaussian(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(sum(shape)).standard_normal(shape, np.float32))


def _edit(change: Callable[..., Any]) -> Callable[[int], Case]:
    """A change to the factors of an n by n matrix, beside factoring a matrix of that size."""

    def case(n: int) -> Case:
        a = _gaussian(n, n)
        contenders = {
            "jaxqr": lambda a, q, r, u: change(q, r, u),
            "refactor": lambda a, *_: jaxqr.qr(a),
            "jnp.linalg.qr": lambda a, *_: jnp.linalg.qr(a),
        }
        return contenders, [a, *jaxqr.qr(a), _gaussian(n)]

    return case


def _square(function: Callable[..., Any]) -> Callable[[int], Case]:
    return lambda n: ({"jaxqr": function}, [_gaussian(n, n)])


def _tall(function: Callable[..., Any]) -> Callable[[int], Case]:
    return lambda m: ({"jaxqr": function}, [_gaussian(m, 16), _gaussian(m)])


def _fit_gradient(a: Array, b: Array) -> Any:
    return jax.grad(lambda a, b: jaxqr.lstsq(a, b).x.sum(), (0, 1))(a, b)


_ROWS = (1_000_000, 10_000_000)
_SIDES = (500, 1000, 2000)

SERIES: dict[str, tuple[Callable[[int], Case], tuple[int, ...]]] = {
    "qr_update": (_edit(lambda q, r, u: jaxqr.qr_update(q, r, u, u)), _SIDES),
    "qr_insert row": (_edit(lambda q, r, u: jaxqr.qr_insert(q, r, u, 0)), _SIDES),
    "qr_insert col": (_edit(lambda q, r, u: jaxqr.qr_insert(q, r, u, 0, "col")), _SIDES),
    "qr_delete row": (_edit(lambda q, r, u: jaxqr.qr_delete(q, r, 0)), _SIDES),
    "qr_delete col": (_edit(lambda q, r, u: jaxqr.qr_delete(q, r, 0, 1, "col")), _SIDES),
    "append_rows": (_edit(lambda q, r, u: jaxqr.append_rows(r, u)), _SIDES),
    "remove_rows": (_edit(lambda q, r, u: jaxqr.remove_rows(r, r[0] / 2)), _SIDES),
    "qr_banded": (_square(lambda a: jaxqr.qr_banded(a, 1)), _SIDES),
    "tall qr": (_tall(lambda a, b: jaxqr.qr(a)), _ROWS),
    "tall grad qr": (_tall(lambda a, b: jax.grad(lambda a: (jaxqr.qr(a).Q ** 3).sum())(a)), _ROWS),
    "tall lstsq": (_tall(jaxqr.lstsq), _ROWS),
    "tall grad lstsq": (_tall(_fit_gradient), _ROWS),
    **{
        function.__name__: (_square(function), (64, 128, 256, 512))
        for function in (jaxqr.hessenberg, jaxqr.schur, jaxqr.eig, jaxqr.eigh, jaxqr.svd)
    },
}


def _lines(name: str) -> Iterator[str]:
    case, sizes = SERIES[name]
    previous = None
    for size in sizes:
        contenders, args = case(size)
        found = race(contenders, args, rounds=3)
        ours = found.pop("jaxqr")
        power = (
            f"{math.log(ours.seconds / previous[1], size / previous[0]):.1f}" if previous else ""
        )
        others = ", ".join(f"{k} {m.seconds / ours.seconds:.1f}" for k, m in found.items())
        yield (
            f"| {name} | {size} | {ours.seconds * 1e3:.3g} | {power} | {others} "
            f"| {ours.first_call:.1f} | {ours.temporary_bytes / args[0].nbytes:.1f} |"
        )
        previous = size, ours.seconds


def main(pattern: str) -> None:
    print("| job | size | ms | power of size | times as fast as | first call s | memory / input |")
    print("|---|---|---|---|---|---|---|")
    for name in SERIES:
        if re.search(pattern, name):
            for line in _lines(name):
                print(line, flush=True)
