"""The table of public functions crossed with JAX's transformations."""

import functools
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqr
from tests.support.accelerators import exported, in_gpu_model
from tests.support.differences import assert_close, check_derivatives, inexact
from tests.support.meshes import cpu_mesh
from tests.support.table import TABLE, entries

pytestmark = pytest.mark.usefixtures("unoptimised")


def one_by_one(function, args):
    results = [function(*member) for member in zip(*args, strict=True)]
    return jax.tree.map(lambda *xs: np.stack(xs), *results)


def loss_of(function):
    return lambda *args: sum(jnp.sin(y.real + y.imag).sum() for y in inexact(function(*args)))


def gradient_of(entry):
    return jax.grad(loss_of(entry.function), tuple(range(len(entry.shapes))))


@pytest.mark.newest
@pytest.mark.parametrize("entry", entries())
def test_first_derivatives_match_central_differences(entry):
    check_derivatives(entry.function, entry.arguments())


@pytest.mark.parametrize("entry", entries(variants=False))
def test_complex_derivatives_match_to_second_order(entry):
    check_derivatives(entry.function, entry.arguments("complex128"), order=2)


@pytest.mark.parametrize("entry", entries())
def test_vmap_along_any_axes_equals_a_loop(entry):
    args = entry.arguments(batch=(12,))
    expected = one_by_one(entry.function, args)
    nested = jax.vmap(jax.vmap(entry.function, in_axes=1), in_axes=-1)
    moved = [np.moveaxis(x.reshape(3, 4, *x.shape[1:]), (0, 1), (-1, 1)) for x in args]
    flat = jax.tree.map(lambda y: y.reshape(12, *y.shape[2:]), jax.jit(nested)(*moved))
    chex.assert_trees_all_equal_shapes_and_dtypes(flat, expected)
    assert_close(flat, expected)


@pytest.mark.parametrize("entry", entries(variants=False))
def test_hessian_through_scan_and_checkpoint(entry):
    args, directions = entry.arguments(), entry.arguments(seed=1)
    loss = jax.checkpoint(loss_of(entry.function))

    def scanned(t):
        def step(total, scale):
            return total + loss(
                *(x + scale * t * d for x, d in zip(args, directions, strict=True))
            ), None

        return jax.lax.scan(step, 0.0, jnp.array([1.0, 0.5]))[0]

    both, h = jax.jit(jax.jacfwd(lambda t: (jax.jacrev(scanned)(t),) * 2, has_aux=True)), 1e-6
    assert_close(both(0.0)[0], (both(h)[1] - both(-h)[1]) / (2 * h), 1e-6)


def moves_data(program):
    """On a mixed mesh JAX gathers a rank, even that of its own `lstsq`, so that does not count."""
    moves = r"= (?!s32\[\d+\]).* (all-gather|all-to-all|collective-permute)(-start)?\("
    return re.search(moves, program.as_text())


# The types of two mesh axes, and those of them that a `jax.shard_map` takes over.
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
MESHES = [((AUTO, AUTO), ()), ((EXPLICIT, AUTO), ()), ((AUTO, AUTO), ("x",))]
MESHES += [((EXPLICIT, EXPLICIT), ()), ((AUTO, AUTO), ("x", "y"))]


@functools.lru_cache(1)
def batch_with_gradient(entry):
    """A function, its arguments, and the results and the gradient that it gives on one CPU."""

    def both(*xs):
        return entry.function(*xs), gradient_of(entry)(*xs)

    args = entry.arguments(batch=(8,))
    return both, args, jax.jit(both)(*args)


def in_the_program_for_a_gpu(entry):
    """With the gradient for those that are meant to fuse, since it takes long to compile."""
    function, args, expected = batch_with_gradient(entry)
    if entry not in map(TABLE.get, ["qr", "lstsq", "linalg solve", "eigh", "svd", "polar"]):
        function, expected = entry.function, expected[0]
    program = exported(function, "cuda", *args)
    assert_portable(program)
    assert_close(in_gpu_model(program)(*args), expected)


def on_a_mesh_where_it_stays_sharded(entry):
    """The quick entries take every mesh, and the others take turns, since each compiles anew."""
    both, args, expected = batch_with_gradient(entry)
    turn = list(TABLE.values()).index(entry) % len(MESHES)
    for kinds, manual in MESHES if entry.quick else [MESHES[turn]]:
        mesh, spec, function = cpu_mesh((2, 2), ("x", "y"), kinds), PartitionSpec(manual), both
        if manual:
            function = jax.shard_map(
                both, mesh=mesh, in_specs=spec, out_specs=spec, axis_names=set(manual)
            )
        sharded = jax.device_put(args, NamedSharding(mesh, PartitionSpec(("x", "y"))))
        with jax.set_mesh(mesh):
            program = jax.jit(function).lower(*sharded).compile()
        results = program(*sharded)
        assert not moves_data(program)
        assert all(y.addressable_shards[0].data.shape[0] == 2 for y in inexact(results))
        assert_close(results, expected)


@pytest.mark.parametrize("place", [in_the_program_for_a_gpu, on_a_mesh_where_it_stays_sharded])
@pytest.mark.parametrize("entry", entries(variants=False))
def test_a_batch_gives_the_same(entry, place):
    place(entry)


@pytest.mark.parametrize("entry", entries(variants=False))
def test_one_argument_alone_on_an_explicit_mesh(entry):
    mesh, shapes = cpu_mesh((4,), ("x",)), entry.shapes
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    for i, shape in enumerate(shapes):
        args = [jax.ShapeDtypeStruct(shape, "float64") for shape in shapes]
        args[i] = jax.ShapeDtypeStruct((8, *shape), "float64", sharding=sharding)
        with jax.set_mesh(mesh):
            results = jax.jit(entry.function).trace(*args).out_info
            slopes = jax.jit(gradient_of(entry)).trace(*args).out_info
        assert inexact(results)[0].sharding.spec[0] == slopes[i].sharding.spec[0] == "x"


def test_a_shared_b_under_vmap_with_no_mesh_set(rng):
    a, b = rng.standard_normal((8, 2, 2)), np.ones(2)
    sharded = jax.device_put(a, NamedSharding(cpu_mesh((4,), ("x",)), PartitionSpec("x")))
    x = jax.jit(jax.vmap(jaxqr.linalg.solve, (0, None)))(sharded, b)
    assert_close(x, np.linalg.solve(a, b))


@pytest.mark.wide
def test_many_columns_on_an_automatic_mesh(rng):
    """There the general kernel of `lstsq` runs in lanes on the CPU too."""
    a, b = rng.standard_normal((8, 7, 2)) @ rng.standard_normal((2, 5)), np.ones((7, 1))
    sharding = NamedSharding(cpu_mesh((4,), ("x",), (AUTO,)), PartitionSpec("x"))
    assert_close(jaxqr.lstsq(jax.device_put(a, sharding), b).x, np.linalg.pinv(a, 1e-10) @ b)


@pytest.mark.wide
def test_large_members_on_an_automatic_mesh_finish():
    """In a process of its own, since a deadlock cannot be interrupted."""
    script = """if True:
        import jax, numpy as np, jaxqr
        jax.config.update("jax_num_cpu_devices", 4)
        a = np.random.default_rng(0).standard_normal((32, 150, 100)).astype("float32")
        kinds = (jax.sharding.AxisType.Auto,)
        mesh = jax.make_mesh((4,), ("x",), kinds, devices=jax.devices("cpu"))
        sharded = jax.device_put(a, jax.NamedSharding(mesh, jax.P("x")))
        gradient = jax.jit(jax.grad(lambda a: (jaxqr.qr(a).R ** 2).sum() / 2))
        print(max(abs(np.asarray(gradient(sharded)) - a).max() for _ in range(5)))
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=300)
    assert float(done.stdout) < 1e-3, done.stderr


def in_second_argument(entry):
    a, b, *rest = entry.arguments("complex128")
    return lambda b: inexact(entry.function(a, b, *rest))[0], b


@pytest.mark.parametrize("entry", entries(linear=True))
def test_linear_transpose(entry):
    function, b = in_second_argument(entry)
    y = jax.jit(function)(b)
    (pulled,) = jax.jit(jax.linear_transpose(function, b))(y.conj())
    assert_close((pulled * b).sum(), np.vdot(y, y))


@pytest.mark.parametrize("entry", entries(variants=False, linear=True))
def test_vmap_over_sharded_right_hand_sides(entry):
    function, b = in_second_argument(entry)
    mesh = cpu_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    sides = np.arange(1, 13)[:, None, None] * b[None]
    sides = jax.device_put(sides, NamedSharding(mesh, PartitionSpec("batch")))
    program = jax.jit(jax.vmap(function)).lower(sides).compile()
    assert not moves_data(program)
    y = np.asarray(program(sides))
    assert_close(y, np.arange(1, 13)[:, None, None] * np.asarray(jax.jit(function)(b)))


@pytest.mark.parametrize("entry", entries())
def test_export_has_no_vendor_call_and_no_reduced_precision(entry):
    def both(*xs):
        return entry.function(*xs), gradient_of(entry)(*xs)

    assert_portable(exported(both, "cuda", *entry.arguments("float32", batch=(9,))))


def assert_portable(program):
    """It has no vendor call, no hint to the CPU, and no reduced precision."""
    text = program.mlir_module()
    assert not re.search("custom_call|optimization_barrier", text)
    for line in text.splitlines():
        assert "stablehlo.dot_general" not in line or "precision = [HIGHEST, HIGHEST]" in line


@pytest.mark.parametrize("entry", entries())
def test_float64_enabled_inside_jit_and_exported_for_tpu(entry):
    @jax.jit
    def loss(*args):
        with jax.enable_x64(True):
            results = entry.function(*(x.astype("float64") for x in args))
            y = inexact(results)[0]
            return y.astype("complex64" if y.dtype.kind == "c" else "float32").real

    with jax.enable_x64(False):
        gradient = jax.jit(
            jax.value_and_grad(lambda *args: loss(*args).sum(), range(len(entry.shapes)))
        )
        program = exported(gradient, "tpu", *entry.arguments("float32", batch=(9,)))
    assert_portable(program)
    text = program.mlir_module()
    assert "f64" in text
    assert not re.search("bitcast_convert.*f64", text)
    constants = re.findall(r"dense<-?(\d\.\d+[eE][+-]\d+)> : tensor<f64>", text)
    assert all(x == 0 or 2.0**-126 <= x < 2.0**128 for x in map(float, constants))


@pytest.mark.wide
@pytest.mark.parametrize("entry", entries(variants=False))
def test_export_with_a_symbolic_batch(entry):
    """Along a leading axis, which is `jax.vmap`; and then along the last argument alone."""
    (count,), last = jax.export.symbolic_shape("count"), len(entry.shapes) - 1
    for first in {0, last}:
        shapes = [(count,) * (i >= first) + shape for i, shape in enumerate(entry.shapes)]
        types = [jax.ShapeDtypeStruct(shape, "float64") for shape in shapes]
        exported = jax.export.export(jax.jit(entry.function), platforms=("cpu", "cuda"))(*types)
        assert all(y.shape[0] == count for y in exported.out_avals)
        for size in (3, 300) if entry.quick else ():
            args = [x if i >= first else x[0] for i, x in enumerate(entry.arguments(batch=(size,)))]
            args[0][..., 0] *= 1e-200  # for the general kernel
            assert_close(exported.call(*args), entry.function(*args))


@pytest.mark.parametrize("name", ["qr", "lstsq", "svd"])
@pytest.mark.parametrize("shape", [(150, 70), (70, 150), (20000, 9)])
def test_large_kernels_export_too(name, shape):
    function = {"qr": jaxqr.qr, "svd": jaxqr.svd, "lstsq": lambda a: jaxqr.lstsq(a, a[:, 0])}[name]
    export = jax.export.export(
        jax.jit(jax.value_and_grad(loss_of(function))), platforms=("cuda", "tpu")
    )
    assert_portable(export(np.ones(shape, "float32")))


@pytest.mark.wide
@pytest.mark.newest
@pytest.mark.parametrize("name", ["qr", "lstsq", "eigh"])
def test_no_backend_gets_what_was_traced_for_another(name):
    def text(platform):
        traced = jax.jit(gradient_of(TABLE[name])).trace(*TABLE[name].arguments(batch=(40,)))
        return re.sub(r"@\w+", "@", traced.lower(lowering_platforms=(platform,)).as_text())

    alone = {}
    for platform in ("cpu", "cuda", "tpu"):
        jax.clear_caches()
        alone[platform] = text(platform)
    assert len(set(alone.values())) == 3
    assert [platform for platform in ("cuda", "cpu") if text(platform) != alone[platform]] == []
