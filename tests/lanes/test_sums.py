import numpy as np
import pytest
from jax import lax

from jaxqr._lanes.sums import reduce
from tests.support.differences import assert_close
from tests.support.matrices import dense


@pytest.mark.parametrize("lanes", [(), (3,)])
@pytest.mark.parametrize("count", [1, 5, 20, 101])
def test_every_route_of_a_reduction_combines_as_it_is_told(rng, count, lanes):
    x = dense(rng, (count, *lanes))
    for combine, expected in [(lax.add, np.sum), (lax.max, np.max), (lax.min, np.min)]:
        assert_close(reduce(x, 0, lanes, combine), expected(x, 0))
