"""Sums over rows that may be spread across devices. With no axis name there is one device."""

from typing import NamedTuple

from jax import Array, lax

from jaxqr._lanes.products import inner


class Shards(NamedTuple):
    """The `jax.shard_map` axis that splits the rows of A. Results are the same on every device."""

    axis_name: str | tuple[str, ...] | None = None

    @property
    def devices(self) -> int:
        return 1 if self.axis_name is None else lax.axis_size(self.axis_name)

    def sum(self, x: Array) -> Array:
        return x if self.axis_name is None else lax.psum(x, self.axis_name)

    def max(self, x: Array) -> Array:
        return x if self.axis_name is None else lax.pmax(x, self.axis_name)

    def stack(self, x: Array) -> Array:
        """The rows of ``x`` from all devices, in order."""
        return x if self.axis_name is None else lax.all_gather(x, self.axis_name, tiled=True)

    def inner(self, a: Array, b: Array) -> Array:
        """Aᴴ B."""
        return self.sum(inner(a, b))


WHOLE = Shards()
