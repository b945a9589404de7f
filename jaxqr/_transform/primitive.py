"""The JAX primitive that carries a kernel: its types, batching and lowering.

It is bound on one problem. Each `jax.vmap` adds a leading batch axis and binds it again, so that
when the program is lowered the driver sees the whole batch, however it was mapped.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxqr._transform import driver, placement
from jaxqr._transform.driver import Shapes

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


def core_shapes(operands: Sequence[Any], ndim: int) -> Shapes:
    return tuple(jax.ShapeDtypeStruct(x.shape[ndim:], x.dtype) for x in operands)


def _abstract_eval(*operands: ShapedArray, program: Program, ndim: int) -> list[ShapedArray]:
    batch = driver.batch_shape(operands, ndim)
    results = program.results(core_shapes(operands, ndim))
    return [placement.result_type(operands, batch, core) for core in results]


def _batch(
    primitive: Primitive, operands: list[Array], axes: list[int | None], program: Program, ndim: int
) -> tuple[list[Array], list[int | None]]:
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    if program.columns and mapped == [i % len(operands) for i in program.columns[0]]:
        # One matrix against many right-hand sides: make them more columns, and factor once.
        sides, following = (
            {i: jnp.moveaxis(operands[i], axes[i] or 0, -2) for i in mapped},
            program.columns[1],
        )
        if all(jax.typeof(b).sharding.spec[-2] is None for b in sides.values()):
            count, k = sides[mapped[0]].shape[-2:]
            merged = {i: b.reshape(*b.shape[:-2], count * k) for i, b in sides.items()}
            operands = [merged.get(i, x) for i, x in enumerate(operands)]
            results = primitive.bind(*operands, program=program, ndim=ndim)
            for j in following:
                results[j] = results[j].reshape(*results[j].shape[:-1], count, k)
            return results, [y.ndim - 2 if j in following else None for j, y in enumerate(results)]
    operands = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    results = primitive.bind(*operands, program=program, ndim=ndim + 1)
    return results, [0] * len(results)


def _lower(ctx: Any, *values: Any, program: Program, ndim: int, cpu: bool) -> Any:
    results = program.results(core_shapes(ctx.avals_in, ndim))
    spec = placement.batch_spec(ctx.avals_in, ndim)
    explicit = any(axes is not None for axes in spec)
    # When the compiler chooses the sharding, moving members would make it gather the batch.
    automatic = not explicit and getattr(ctx.module_context.axis_context, "num_devices", 1) > 1
    drive = driver.in_place if automatic or ndim == 0 else driver.in_tiles

    def run(*operands: Array) -> Sequence[Array]:
        with numpy_semantics():
            return drive(program, operands, ndim, results, cpu)

    def run_on_shards(*operands: Array) -> Sequence[Array]:
        mesh = placement.mesh_of(ctx.avals_in)
        specs = tuple(
            PartitionSpec(*(None if x.shape[i] == 1 else axes for i, axes in enumerate(spec)))
            for x in operands
        )
        operands = jax.reshard(operands, tuple(NamedSharding(mesh, s) for s in specs))
        return jax.shard_map(
            run, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(*spec), check_vma=False
        )(*operands)

    # A kernel starts its loops from constants, which do not vary over a mesh as its operands may.
    plain = [
        ShapedArray(x.shape, x.dtype, sharding=x.sharding if explicit else None)
        for x in ctx.avals_in
    ]
    lowering = mlir.lower_fun(run_on_shards if explicit else run, multiple_results=True)
    return lowering(ctx.replace(avals_in=plain), *values)


def kernel_primitive(name: str) -> Primitive:
    """A primitive with parameters ``program`` and ``ndim``, the number of leading batch axes."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    compiled = jax.jit(primitive.bind, static_argnames=("program", "ndim"))

    def execute(*operands: Array, **params: Any) -> list[Array]:
        with jax.disable_jit(False), jax.debug_nans(False):  # either would call back here for ever
            return compiled(*operands, **params)

    primitive.def_impl(execute)
    primitive.def_abstract_eval(_abstract_eval)
    batching.primitive_batchers[primitive] = functools.partial(_batch, primitive)
    mlir.register_lowering(primitive, functools.partial(_lower, cpu=False))
    mlir.register_lowering(primitive, functools.partial(_lower, cpu=True), platform="cpu")
    return primitive
