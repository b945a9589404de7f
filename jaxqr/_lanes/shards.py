"""Sums over rows that may be spread across devices. With no axis name there is one device."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shards:
    """The `jax.shard_map` axis that splits the rows of A. Results are the same on every device."""

    axis_name: str | tuple[str, ...] | None = None

    @property
    def devices(self) -> int:
        return 1 if self.axis_name is None else lax.axis_size(self.axis_name)

    def sum(self, x: Array) -> Array:
        return x if self.axis_name is None else lax.psum(x, self.axis_name)

    def max(self, x: Array) -> Array:
        if self.axis_name is None:
            return x
        return lax.pmax(jnp.where(jnp.isnan(x), jnp.inf, x), self.axis_name)  # it may drop a NaN

    def min(self, x: Array) -> Array:
        return x if self.axis_name is None else lax.pmin(x, self.axis_name)

    def first_row(self, rows: int) -> Array | int:
        """The number of rows on earlier devices, if each has so many."""
        return 0 if self.axis_name is None else lax.axis_index(self.axis_name) * rows

    def stack(self, x: Array) -> Array:
        """The rows of ``x`` from all devices, in order."""
        return x if self.axis_name is None else lax.all_gather(x, self.axis_name, tiled=True)


WHOLE = Shards()
