"""The JAX primitive that carries a kernel: its types, batching and lowering.

It is bound on one problem. Each `jax.vmap` adds a leading batch axis and binds it again, so that
when the program is lowered the driver sees the whole batch, however it was mapped.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.sharding import NamedSharding, PartitionSpec

from jaxqr._lanes.indexing import pad
from jaxqr._target import backend, thresholds
from jaxqr._target.fusion import stored
from jaxqr._target.primitives import lowering, precision_of
from jaxqr._transform import driver, placement
from jaxqr._transform.layouts import Shapes, batch_shape, core_shapes

Columns = tuple[tuple[int, ...], tuple[int, ...]]


class Program(driver.Kernels, Protocol):
    """What the primitive needs to know about the computation it carries."""

    @property
    def columns(self) -> Columns | None:
        """The operands whose columns are independent problems, and the results that follow them."""

    def results(self, operands: Shapes) -> Shapes:
        """The shapes and dtypes that one problem gives."""

    def smooth(self, moving: tuple[int, ...]) -> "Program":
        """An equal program that JAX may differentiate along the operands at these positions."""


@contextmanager
def numpy_semantics() -> Iterator[None]:
    """Kernels broadcast and promote as NumPy does, whatever the caller has forbidden."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _abstract_eval(*operands: ShapedArray, program: Program, ndim: int) -> list[ShapedArray]:
    batch = batch_shape(operands, ndim)
    results = program.results(core_shapes(operands, ndim))
    return [placement.result_type(operands, batch, core) for core in results]


def _batch_as_columns(
    primitive: Primitive, operands: list[Array], axes: list[Any], program: Program, ndim: int
) -> tuple[list[Array], list[int | None]]:
    """One matrix against many right-hand sides: make them more columns, and factor once.

    Columns can be neither sharded nor symbolic in number. Such a batch is cut into groups, which
    stay a batch axis, and the matrix is factored once for each.
    """
    assert program.columns is not None
    sides = {i: jnp.moveaxis(operands[i], axes[i], 0) for i in program.columns[0]}
    count, *_, k = next(iter(sides.values())).shape
    groups, width = placement.groups(list(sides.values()))
    lead = () if groups == 1 else (groups,)

    def merged(b: Array) -> Array:
        b = pad(b, 0, groups * width - count).reshape(*lead, width, *b.shape[1:])
        b = jnp.moveaxis(b, len(lead), -2)
        return stored(b.reshape(*b.shape[:-2], width * k))  # or each reader would transpose it

    def split(y: Array, follows: bool) -> Array:
        if follows:
            y = jnp.moveaxis(y.reshape(*y.shape[:-1], width, k), -2, len(lead))
        elif lead:
            y = jnp.moveaxis(lax.broadcast(y, (width,)), 0, 1)
        else:
            return y
        return pad(y.reshape(groups * width, *y.shape[len(lead) + 1 :]), 0, count - groups * width)

    # Each device has a copy anyway. Were it shared, JAX would merge the groups in a solve.
    copies = tuple(1 if is_symbolic_dim(size) else size for size in lead)
    shared = [lax.broadcast(x, copies) for x in operands]
    operands = [merged(sides[i]) if i in sides else x for i, x in enumerate(shared)]
    results = primitive.bind(*operands, program=program, ndim=ndim + len(lead))
    follow = [j in program.columns[1] for j in range(len(results))]
    return list(map(split, results, follow)), [0 if f or lead else None for f in follow]


def _batch(
    primitive: Primitive,
    _: Any,
    operands: list[Array],
    axes: list[Any],
    program: Program,
    ndim: int,
) -> tuple[list[Array], list[int | None]]:
    mapped = tuple(i for i, axis in enumerate(axes) if axis is not None)
    if not mapped:
        results = primitive.bind(*operands, program=program, ndim=ndim)
        return results, [None] * len(results)
    with precision_of(operands), numpy_semantics():
        if program.columns and mapped == program.columns[0]:
            return _batch_as_columns(primitive, operands, axes, program, ndim)
        operands = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands, axes, strict=True)
        ]
    results = primitive.bind(*operands, program=program, ndim=ndim + 1)
    return results, [0] * len(results)


def _lower(ctx: Any, *values: Any, program: Program, ndim: int) -> Any:
    results = program.results(core_shapes(ctx.avals_in, ndim))
    mesh, spec = placement.mesh_of(ctx.avals_in), placement.batch_spec(ctx.avals_in, ndim)
    explicit = mesh.explicit_axes if any(axes is not None for axes in spec) else ()
    # When the compiler chooses the sharding, moving members would make it gather the batch.
    devices = placement.devices_left(ctx.module_context.axis_context)
    automatic = devices > placement.size_of(mesh, explicit)
    drive = driver.in_place if automatic or ndim == 0 else driver.in_tiles
    may_deadlock = backend.is_cpu() and automatic and ndim > 0 and not thresholds.NEW_CPU_COMPILER
    target = backend.target.get()
    assert target is not None
    target = target._replace(may_deadlock=may_deadlock)

    def run(*operands: Array) -> Sequence[Array]:
        with numpy_semantics(), backend.tracing_for(target):
            return drive(program, operands, ndim, results)

    def run_on_shards(*operands: Array) -> Sequence[Array]:
        specs = tuple(
            PartitionSpec(*(None if x.shape[i] == 1 else axes for i, axes in enumerate(spec)))
            for x in operands
        )
        operands = jax.reshard(operands, tuple(NamedSharding(mesh, s) for s in specs))
        return jax.shard_map(
            run,
            mesh=mesh,
            in_specs=specs,
            out_specs=PartitionSpec(*spec),
            axis_names=set(explicit),
            check_vma=False,
        )(*operands)

    # A kernel starts its loops from constants, which do not vary over a mesh as its operands may.
    plain = [
        ShapedArray(x.shape, x.dtype, sharding=x.sharding if explicit else None)
        for x in ctx.avals_in
    ]
    rule = lowering(run_on_shards if explicit else run, multiple_results=True)
    return rule(ctx.replace(avals_in=plain), *values)


def kernel_primitive(
    name: str, jvp: Callable[..., Any], transpose: Callable[..., Any]
) -> Primitive:
    """A primitive with parameters ``program`` and ``ndim``, the number of leading batch axes."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    compiled = jax.jit(primitive.bind, static_argnames=("program", "ndim"))

    def execute(*operands: Array, **params: Any) -> list[Array]:
        # Any of these three would call back here for ever.
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return compiled(*operands, **params)

    def pushed(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
        with precision_of(operands):
            return jvp(operands, tangents, **params)

    def pulled(cotangents: Sequence[Any], *operands: Any, **params: Any) -> Any:
        with precision_of(x.aval if ad.is_undefined_primal(x) else x for x in operands):
            return transpose(cotangents, *operands, **params)

    primitive.def_impl(execute)
    primitive.def_abstract_eval(_abstract_eval)
    ad.primitive_jvps[primitive], ad.primitive_transposes[primitive] = pushed, pulled
    batching.fancy_primitive_batchers[primitive] = functools.partial(_batch, primitive)
    backend.register(primitive, _lower)
    return primitive
