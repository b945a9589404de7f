"""What a TPU does in place of reinterpreting a float64, run on the CPU against NumPy."""

import jax
import numpy as np

from jaxqr._target.bits import by_arithmetic


def test_arithmetic_gives_the_same_bits_and_the_same_numbers(rng):
    info = np.finfo(float)
    x = np.ldexp(1 + rng.random(5000), rng.integers(info.minexp, info.maxexp, 5000))
    x = np.r_[x, 2.0 ** np.arange(info.minexp, info.maxexp), info.max, 0, np.inf]
    x = np.r_[x, -x, np.nan]
    assert np.array_equal(jax.jit(by_arithmetic)(x), x.view(np.int64))
    assert np.asarray(jax.jit(by_arithmetic)(x.view(np.int64)))[:-1].tobytes() == x[:-1].tobytes()
    assert np.isnan(by_arithmetic(jax.numpy.asarray(x[-1:].view(np.int64))))
