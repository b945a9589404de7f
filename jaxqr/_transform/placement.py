"""How the type of a result follows from the placement of the operands on devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxqr._target import thresholds

Tree = TypeVar("Tree")


def batch_spec(operands: Sequence[ShapedArray], ndim: int) -> tuple[Any, ...]:
    """The mesh axes over which each batch axis is explicitly sharded."""
    specs = [x.sharding.spec for x in operands]
    return tuple(next((s[i] for s in specs if s[i] is not None), None) for i in range(ndim))


def mesh_of(operands: Sequence[ShapedArray]) -> Any:
    meshes = [x.sharding.mesh for x in operands]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def size_of(mesh: Any, axes: Any) -> int:
    """The number of devices along some axes of a mesh."""
    return math.prod(mesh.shape[name] for name in jax.tree.leaves(axes))


def devices_left(context: Any) -> int:
    """The devices among which a program is lowered, not counting those split by hand already."""
    if not hasattr(context, "manual_axes"):
        return getattr(context, "num_devices", 1)
    return context.mesh.size // size_of(context.mesh, tuple(context.manual_axes))


def groups(arrays: Sequence[Array]) -> tuple[Any, int]:
    """The number and size of the fewest groups into which to cut the first axis of these arrays.

    No group may straddle devices, and none may have a symbolic size.
    """
    types, count = [jax.typeof(x) for x in arrays], arrays[0].shape[0]
    if is_symbolic_dim(count):
        return -(-count // thresholds.SIDES_PER_GROUP), thresholds.SIDES_PER_GROUP
    mesh = mesh_of(types)
    number = math.gcd(count, size_of(mesh, (batch_spec(types, 1), mesh.auto_axes)))
    return number, count // number


def result_type(
    operands: Sequence[ShapedArray], batch: tuple[int, ...], core: jax.ShapeDtypeStruct
) -> ShapedArray:
    """A result sharded like the batch, and varying inside `jax.shard_map` like the operands."""
    spec = PartitionSpec(*batch_spec(operands, len(batch)), *[None] * len(core.shape))
    return ShapedArray(
        batch + core.shape,
        core.dtype,
        sharding=NamedSharding(mesh_of(operands), spec),
        manual_axis_type=operands[0].manual_axis_type,
    )


def placed_alike(operands: Tree) -> Tree:
    """Make each operand of one problem whole, and all of them vary over the same manual axes."""
    types = map(jax.typeof, jax.tree.leaves(operands))
    varying = frozenset().union(*(x.manual_axis_type.varying for x in types))

    def place(x: Array) -> Array:
        aval = jax.typeof(x)
        if any(axes is not None for axes in aval.sharding.spec):
            x = jax.reshard(x, NamedSharding(aval.sharding.mesh, PartitionSpec()))
        missing = tuple(varying - aval.manual_axis_type.varying)
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(place, operands)


def on_one_mesh(arrays: Tree) -> Tree:
    """If some arrays are on a mesh with explicit axes, put a copy of each other one there.

    `jax.vmap` cannot give a sharded batch axis to an array that is on no mesh.
    """
    types = [jax.typeof(x) for x in jax.tree.leaves(arrays)]
    if not mesh_of(types).explicit_axes:
        return arrays
    whole = NamedSharding(mesh_of(types), PartitionSpec())
    return jax.tree.map(
        lambda x: jax.reshard(x, whole) if jax.typeof(x).sharding.mesh.empty else x, arrays
    )


def off_the_mesh(trace: Callable[[], Any]) -> Any:
    """``trace()``, with no record of a mesh or of what varies over it, for use inside a kernel."""
    mesh, found = jax.sharding.get_abstract_mesh(), []
    manual = set(mesh.manual_axes)
    if mesh.empty:
        return trace()

    def record() -> None:  # a nested `jax.jit` would keep the types of its operands
        with jax.sharding.use_abstract_mesh(AbstractMesh((), ())), jax.disable_jit():
            found.append(trace())

    if not manual:
        record()
        return found[0]
    # Only entering a `jax.shard_map` turns the latter off, so leave this one and enter it again.
    outside = mesh.update_axis_types(dict.fromkeys(manual, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(outside):
        jax.eval_shape(
            jax.shard_map(record, in_specs=(), out_specs=None, axis_names=manual, check_vma=False)
        )
    return found[0]
