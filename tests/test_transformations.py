"""The table of public functions crossed with JAX's transformations."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqr
from tests.support.differences import assert_close, check_derivatives, inexact
from tests.support.table import entries

pytestmark = pytest.mark.usefixtures("unoptimised")


def one_by_one(function, args):
    results = [function(*member) for member in zip(*args, strict=True)]
    return jax.tree.map(lambda *xs: np.stack(xs), *results)


def loss_of(function):
    return lambda *args: sum(jnp.sin(y.real + y.imag).sum() for y in inexact(function(*args)))


def gradient_of(entry):
    return jax.grad(loss_of(entry.function), tuple(range(len(entry.shapes))))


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

    slope, h = jax.jit(jax.grad(scanned)), 1e-6
    assert_close(jax.jit(jax.hessian(scanned))(0.0), (slope(h) - slope(-h)) / (2 * h), 1e-6)


@pytest.mark.parametrize("entry", entries(variants=False))
def test_a_sharded_batch_stays_sharded(entry):
    """With automatic axes this also runs the accelerators' code path: all lanes at once."""
    args, spec = entry.arguments(batch=(8,)), PartitionSpec("batch")

    def both(*xs):
        return entry.function(*xs), gradient_of(entry)(*xs)

    expected = jax.jit(both)(*args)
    for kind, manual in [(AxisType.Auto, False), (AxisType.Explicit, False), (AxisType.Auto, True)]:
        mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
        function = jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec) if manual else both
        sharded = jax.device_put(args, NamedSharding(mesh, spec))
        with jax.set_mesh(mesh):
            program = jax.jit(function).lower(*sharded).compile()
        results = program(*sharded)
        assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
        assert all(y.addressable_shards[0].data.shape[0] == 2 for y in inexact(results))
        assert_close(results, expected)


@pytest.mark.parametrize("entry", entries())
def test_export_has_no_vendor_call_and_no_reduced_precision(entry):
    args = entry.arguments("float32", batch=(2,))
    both = jax.jit(lambda *xs: (entry.function(*xs), gradient_of(entry)(*xs)))
    assert_portable(both, args)


def assert_portable(function, args):
    text = jax.export.export(function, platforms=("cuda", "tpu"))(*args).mlir_module()
    assert "custom_call" not in text
    for line in text.splitlines():
        assert "stablehlo.dot_general" not in line or "precision = [HIGHEST, HIGHEST]" in line


@pytest.mark.parametrize("name", ["qr", "lstsq"])
@pytest.mark.parametrize("shape", [(150, 70), (70, 150), (20000, 9)])
def test_large_kernels_export_too(name, shape):
    function = {"qr": jaxqr.qr, "lstsq": lambda a: jaxqr.lstsq(a, a[:, 0])}[name]
    assert_portable(jax.jit(jax.value_and_grad(loss_of(function))), [np.ones(shape, "float32")])
