"""`polar(a, proper=True)`, the nearest rotation."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxqr
from tests.support.differences import assert_close, check_derivatives
from tests.support.matrices import dense, grid, orthonormal


def test_planar_point_sets_are_aligned_as_by_scipy(rng):
    points = dense(rng, (200, 6, 3)) * [1, 1, 0]
    moved = points @ Rotation.random(200, rng).as_matrix() + 0.01 * dense(rng, points.shape)
    expected = [
        Rotation.align_vectors(*pair)[0].as_matrix() for pair in zip(moved, points, strict=True)
    ]
    assert_close(jaxqr.polar(moved.mT @ points, proper=True).U, np.stack(expected))


@pytest.mark.parametrize(("n",), grid([1, 2, 4, 5, 70], quick=[(2,)]))
def test_a_rotation_and_a_symmetric_factor(rng, n):
    a = dense(rng, (20, n, n))
    u, p = map(np.asarray, jaxqr.polar(a, proper=True))
    values = np.linalg.svdvals(a)[:, ::-1]
    values[:, 0] *= np.sign(np.linalg.det(a))
    assert_close((u @ p, np.linalg.det(u), np.linalg.eigvalsh(p)), (a, np.ones(20), values))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("order",), grid([1, 2], quick=[(1,)]))
def test_derivatives_at_zero_repeated_and_negative_values(rng, order):
    values = [[2, 1, 0], [1, 1, 0], [-1, 1, 0], [1, 1, 1], [2, 2, -1], [2, 1, 1e-300]]
    a = np.stack([np.diag(v) for v in values])
    a = np.concatenate(
        [a, orthonormal(rng, 3, 3, "float64") @ a @ Rotation.random(6, rng).as_matrix()]
    )
    a[6:] *= np.sign(np.linalg.det(a[9]))
    check_derivatives(lambda a: jaxqr.polar(a, proper=True), (a,), order)
