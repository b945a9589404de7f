"""The routes that the small matrices of the table do not take, at any scale."""

import functools

import numpy as np
import pytest

import jaxqr
from jaxqr import linalg
from tests.support import matrices
from tests.support.table import Entry, check_any_scale

pytestmark = [pytest.mark.wide, pytest.mark.newest]


def fit(a, b, **options):
    return jaxqr.lstsq(a, b, **options).x


def weighted(a, b):
    return fit(a, b, weights=np.geomspace(1, 1e-6, a.shape[-2], dtype="float32"))


def sorted_values(a):
    return np.sort(abs(np.asarray(jaxqr.eigvals(a))))


# The function, the shape of A, and whether there is a b.
ROUTES = {
    "qr in a loop": (jaxqr.qr, (40, 20), False),
    "qr in panels": (jaxqr.qr, (150, 70), False),
    "qr by the Gram matrix": (jaxqr.qr, (3000, 5), False),
    "qr_pivoted in panels": (lambda a: jaxqr.qr_pivoted(a).R, (100, 70), False),
    "lstsq by Gram-Schmidt": (fit, (70, 12), True),
    "lstsq by Gram-Schmidt, with long sums": (fit, (3000, 5), True),
    "lstsq by the Gram matrix": (fit, (600, 20), True),
    "lstsq by the Gram matrix, then TSQR": (fit, (7000, 5), True),
    "lstsq in panels": (fit, (100, 70), True),
    "lstsq wide by the Gram matrix": (fit, (20, 600), True),
    "lstsq wide in panels": (fit, (70, 100), True),
    "lstsq with weights far apart": (weighted, (600, 20), True),
    "lstsq with a cutoff": (functools.partial(fit, rcond=1e-4), (155, 40), True),
    "pinv in panels": (jaxqr.pinv, (100, 40), False),
    "pinv by the Gram matrix": (jaxqr.pinv, (300, 20), False),
    "project in panels": (jaxqr.project, (155, 40), True),
    "covariance by the Gram matrix": (jaxqr.covariance, (300, 20), False),
    "nnls in panels": (lambda a, b: jaxqr.nnls(a, b).x, (100, 40), True),
    "solve by Gram-Schmidt": (linalg.solve, (20, 20), True),
    "solve in panels": (linalg.solve, (100, 100), True),
    "svd by Golub and Kahan": (jaxqr.svd, (50, 40), False),
    "svd by division": (jaxqr.svd, (100, 70), False),
    "svd tall": (jaxqr.svd, (3000, 5), False),
    "eigh by shifts": (jaxqr.eigh, (20, 20), False),
    "eigh by division": (jaxqr.eigh, (100, 100), False),
    "eigvals by shifts": (sorted_values, (20, 20), False),
    "eigvals with early deflation": (sorted_values, (170, 170), False),
}


@pytest.mark.parametrize("name", ROUTES)
def test_any_scale(rng, name):
    function, shape, has_b = ROUTES[name]
    a = matrices.conditioned(rng, shape, 10) * max(shape) ** 0.5
    args = [np.float32(x) for x in (a, rng.standard_normal((len(a), 2)))]
    check_any_scale(Entry(function, ()), args[: 1 + has_b])
