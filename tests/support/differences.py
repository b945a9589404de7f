"""Central differences as the judge of derivatives."""

import jax
import numpy as np

from tests.support.matrices import dense


def random_like(rng, tree):
    return jax.tree.map(lambda x: dense(rng, x.shape, x.dtype), tree)


def inexact(tree):
    return [x for x in jax.tree.leaves(tree) if x.dtype.kind in "fc"]


def assert_close(actual, desired, tol=1e-10, scale=0):
    """Leaf by leaf, relative to the largest entry. NaN is never close.

    If a leaf may be zero but for rounding, pass the ``scale`` of the numbers that cancel in it.
    """
    for x, y in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        x, y = np.asarray(x), np.asarray(y)
        assert x.shape == y.shape
        size = max(np.abs(y).max(initial=0), scale)
        np.testing.assert_allclose(x, y, rtol=0, atol=tol * size, equal_nan=False)


def _pairing(xs, ys):
    pairs = zip(jax.tree.leaves(xs), jax.tree.leaves(ys), strict=True)
    return sum(np.sum(np.asarray(x) * np.asarray(y)).real for x, y in pairs)


def _both_modes(function, args, order):
    """The results, and for each order up to this one: a function, its JVP and its VJP.

    The function of each order is the JVP and the VJP of the one before. Also returns the tangent
    and the cotangent of each order.
    """
    if order == 0:
        return lambda *xs: (inexact(function(*xs)), []), []
    lower, directions = _both_modes(function, args, order - 1)
    rng, shapes = np.random.default_rng(order), jax.eval_shape(lower, *args)[0]
    tangent, cotangent = random_like(rng, args), random_like(rng, shapes)

    def both(*xs):
        y, pushed, earlier = jax.jvp(lower, xs, tangent, has_aux=True)
        pulled = jax.vjp(lower, *xs, has_aux=True)[1](cotangent)
        if order == 1:  # undifferentiated, the function may take another kernel
            y = lower(*jax.lax.stop_gradient(xs))[0]
        return (pushed, pulled), [*earlier, (y, pushed, pulled)]

    return both, [*directions, (tangent, cotangent)]


def check_derivatives(function, args, order=1, step=1e-6, tol=1e-6):
    """Compare forward and reverse mode, and at order 2 each of them over each, with differences.

    It is all one program, since the parts have most of their compiled code in common.
    """
    args = tuple(map(np.asarray, args))
    both, directions = _both_modes(function, args, order)
    everything = jax.jit(lambda *xs: both(*xs)[1])
    for k, (tangent, cotangent) in enumerate(directions):
        ahead, behind = (
            everything(*(x + h * t for x, t in zip(args, tangent, strict=True)))[k][0]
            for h in (step, -step)
        )
        slopes = jax.tree.map(lambda x, y: (y - x) / (2 * step), *jax.device_get((behind, ahead)))
        _, pushed, pulled = everything(*args)[k]
        # A difference has the rounding error of the values, over the step.
        size = max(np.abs(y).max(initial=0) for y in jax.tree.leaves(ahead))
        assert_close(pushed, slopes, tol, scale=1e-14 * size / step / tol)
        assert_close(_pairing(pulled, tangent), _pairing(cotangent, pushed), 1e-9)
