"""The nearest point to b in the range of A."""

from jax import Array, lax

from jaxqr._lanes.products import matmul
from jaxqr._lanes.scaling import column_sizes, exponent, scaled
from jaxqr._lanes.sums import largest
from jaxqr._lstsq.solve import lstsq
from jaxqr._transform.operation import Operation


def _scaled_like(x: Array, b: Array, power: int) -> tuple[Array]:
    return (scaled(x, power * exponent(column_sizes(b))),)


# As an operation, JAX can transpose it: the two scalings in `project` cancel, whatever they are.
_rescale = Operation(_scaled_like, lambda x, b, power: [x], columns=((0, 1), (0,)))


def project(a: Array, b: Array, rcond: Array | None) -> Array:
    """A x for the least-squares solution x.

    A and b are scaled first, so that x is in range whenever A x is. Scaling a column of A changes
    neither its span nor its default rank.
    """
    sizes = column_sizes(lax.stop_gradient(a))
    a = scaled(a, -exponent(sizes if rcond is None else largest(sizes)))
    x = lstsq(a, _rescale(b, b, power=-1)[0], rcond)[0]
    return _rescale(matmul(a, x), b, power=1)[0]
