import jax
import numpy as np
import pytest
from jax import lax

from jaxqr._lanes.sums import largest, reduce
from tests.support.differences import assert_close
from tests.support.matrices import dense


@pytest.mark.parametrize("lanes", [(), (3,)])
@pytest.mark.parametrize("count", [1, 5, 20, 101])
def test_every_route_of_a_reduction_combines_as_it_is_told(rng, count, lanes):
    x = dense(rng, (count, *lanes))
    for combine, expected in [(lax.add, np.sum), (lax.max, np.max), (lax.min, np.min)]:
        assert_close(reduce(x, 0, lanes, combine), expected(x, 0))


@pytest.mark.parametrize("shape", [(5, 7), (70, 3), (40, 70), (5, 70, 3)])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_largest_along_either_axis_keeps_a_nan(rng, backend, shape, axis):
    x = dense(rng, shape)
    x[2, 1] = np.nan
    found = jax.jit(lambda x: largest(x, core=2, axis=axis))(x)
    np.testing.assert_array_equal(found, abs(x).max(axis))
