"""A caller's function of one number, applied to an array in lane layout."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun


def elementwise(
    f: Any, constants: Sequence[Array], lanes: int, dtype: Any
) -> Callable[[Array], Array]:
    """Turn the jaxpr of a scalar function into a function that acts on each entry of an array.

    The jaxpr first takes ``constants``, whose last ``lanes`` axes are lane axes.
    """

    def scalar(x: Array, constants: Sequence[Array]) -> Array:
        (y,) = jaxpr_as_fun(f)(*constants, x)
        return jnp.asarray(y).astype(dtype)

    def mapped(x: Array) -> Array:
        function = scalar
        for axis in reversed(range(x.ndim)):
            function = jax.vmap(function, (0, 0 if axis >= x.ndim - lanes else None))
        return function(x, [jnp.moveaxis(c, range(-lanes, 0), range(lanes)) for c in constants])

    return mapped
