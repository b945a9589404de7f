"""Central differences as the judge of derivatives."""

import jax
import numpy as np

from tests.support.matrices import dense


def random_like(rng, tree):
    return jax.tree.map(lambda x: dense(rng, x.shape, x.dtype), tree)


def inexact(tree):
    return [x for x in jax.tree.leaves(tree) if x.dtype.kind in "fc"]


def assert_close(actual, desired, tol=1e-10):
    """Leaf by leaf, relative to the largest entry. NaN is never close."""
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        x, y = np.asarray(x), np.asarray(y)
        assert x.shape == y.shape
        size = max(np.abs(y).max(initial=0), 1)
        np.testing.assert_allclose(x, y, rtol=0, atol=tol * size, equal_nan=False)


def _pairing(xs, ys):
    pairs = zip(jax.tree.leaves(xs), jax.tree.leaves(ys), strict=True)
    return sum(np.sum(np.asarray(x) * np.asarray(y)).real for x, y in pairs)


def check_derivatives(function, args, order=1, step=1e-6, tol=1e-6):
    """Compare forward and reverse mode, and at order 2 each of them over each, with differences."""
    rng = np.random.default_rng(order)
    args = tuple(map(np.asarray, args))

    def f(*xs):
        return inexact(function(*xs))

    def forward(*xs):
        return jax.jvp(f, xs, tangent)[1]

    def reverse(*xs):
        return jax.vjp(f, *xs)[1](cotangent)

    tangent, cotangent = random_like(rng, args), random_like(rng, jax.eval_shape(f, *args))
    # One program, since the three have most of their compiled code in common.
    everything = jax.jit(lambda *xs: (f(*xs), forward(*xs), reverse(*xs)))
    ahead, behind = (
        everything(*(x + h * t for x, t in zip(args, tangent, strict=True)))[0]
        for h in (step, -step)
    )
    expected = [
        (np.asarray(y) - np.asarray(x)) / (2 * step) for x, y in zip(behind, ahead, strict=True)
    ]
    _, pushed, pulled = everything(*args)
    assert_close(pushed, expected, tol)
    assert_close(_pairing(pulled, tangent), _pairing(cotangent, pushed), 1e-9)
    if order > 1:
        check_derivatives(lambda *xs: (forward(*xs), reverse(*xs)), args, order - 1, step, tol)
