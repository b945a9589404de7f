"""Every public function as a map from arrays to arrays, for tests that hold for them all."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import jaxqr
from tests.support.matrices import dense


class Entry(NamedTuple):
    function: Callable
    shapes: tuple[tuple[int, ...], ...]
    quick: bool = False

    def arguments(self, dtype="float64", batch=(), seed=0):
        rng = np.random.default_rng(seed)
        return tuple(dense(rng, batch + shape, dtype) for shape in self.shapes)


TALL, WIDE, SQUARE = (5, 3), (3, 4), (4, 4)

TABLE = {
    "qr": Entry(jaxqr.qr, (TALL,), quick=True),
    "qr wide": Entry(jaxqr.qr, (WIDE,)),
    "qr complete": Entry(lambda a: jaxqr.qr(a, "complete"), (TALL,)),
    "qr r": Entry(lambda a: jaxqr.qr(a, "r"), (TALL,)),
    "lstsq": Entry(jaxqr.lstsq, (TALL, (5, 2)), quick=True),
    "lstsq wide": Entry(jaxqr.lstsq, (WIDE, (3, 2))),
}


def entries(*, always=False):
    """The table as pytest parameters. Unless ``always``, only its quick entries are not wide."""
    return [
        pytest.param(entry, id=name, marks=() if always or entry.quick else pytest.mark.wide)
        for name, entry in TABLE.items()
    ]
