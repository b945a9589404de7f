"""What every public function promises, checked on every entry of the table.

Transformations, sharding and export have tests of their own in test_transformations.py.
"""

import importlib.metadata
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqr
from tests.support.compiles import compilations
from tests.support.differences import inexact
from tests.support.table import TABLE, check_any_scale, entries

pytestmark = pytest.mark.usefixtures("unoptimised")


def own_algorithms_in_loops(entry):
    """Only the triangular solve is a library call, and the program stays the same size."""
    sizes = []
    for factor in (60, 120):
        shapes = [tuple(d * factor if d > 2 else d for d in shape) for shape in entry.shapes]
        args = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
        text = jax.jit(entry.function).lower(*args).as_text()
        assert all("trsm" in name for name in re.findall(r"custom_call @(\w+)", text))
        sizes.append(text.count("\n"))
    assert sizes[1] < 1.5 * sizes[0]


def any_dtype(entry):
    for dtype in ["float16", "bfloat16", "float32", "complex64", "int32"]:
        args = [jax.ShapeDtypeStruct(shape, jnp.dtype(dtype)) for shape in entry.shapes]
        allowed = {"float32" if dtype in ("int32", "complex64") else dtype, "complex64", "int32"}
        found = {y.dtype.name for y in jax.tree.leaves(jax.eval_shape(entry.function, *args))}
        assert found <= allowed, dtype


def empty_batches_and_matrices(entry):
    results = entry.function(*entry.arguments(batch=(0,)))
    assert all(len(y) == 0 for y in jax.tree.leaves(results))
    if entry.may_be_empty:
        empty = [np.zeros([0 if d == entry.shapes[0][1] else d for d in s]) for s in entry.shapes]
        chex.assert_tree_all_finite(entry.function(*empty))


def visible_failure_that_stays_in_its_member(entry):
    with jax.enable_x64(False), jax.debug_nans(True):
        args = entry.arguments("float32", batch=(9,))
        clean = entry.function(*args)
    for i, bad in enumerate([np.nan, np.inf][: len(args)] if len(args) > 1 else [np.inf]):
        spoiled = [x.copy() for x in args]
        spoiled[i][3, 0, -1] = bad
        spoiled[0][5, 0, 0] = np.nan
        with jax.enable_x64(False):
            results = entry.function(*spoiled)
        assert np.isnan(np.asarray(inexact(results)[0])[[3, 5]]).any(-1).all()
        for x, y in zip(jax.tree.leaves(results), jax.tree.leaves(clean), strict=True):
            assert np.array_equal(
                np.delete(np.asarray(x), [3, 5], 0), np.delete(np.asarray(y), [3, 5], 0)
            )


def any_scale(entry):
    check_any_scale(entry, entry.arguments("float32", batch=(9,)))


def any_byte_order(entry):
    args = entry.arguments()
    swapped = [x.astype(x.dtype.newbyteorder()) for x in args]
    chex.assert_trees_all_equal(entry.function(*swapped), entry.function(*args))


def named_errors(entry):
    with pytest.raises(ValueError, match=r"`\w+` got shape \(3,\)\. Pass"):
        entry.function(np.ones(3), *entry.arguments()[1:])


def a_named_error_for_symbolic_rows(entry):
    (rows,), m = jax.export.symbolic_shape("rows"), entry.shapes[0][0]
    shapes = [[rows if size == m else size for size in shape] for shape in entry.shapes]
    with pytest.raises(TypeError, match=r"`\w+` got shape .* only batch sizes may be symbolic"):
        jax.eval_shape(entry.function, *(jax.ShapeDtypeStruct(s, "float32") for s in shapes))


PROMISES = [
    own_algorithms_in_loops,
    any_dtype,
    empty_batches_and_matrices,
    visible_failure_that_stays_in_its_member,
    any_scale,
    any_byte_order,
    named_errors,
    a_named_error_for_symbolic_rows,
]


@pytest.mark.parametrize("promise", PROMISES, ids=lambda promise: promise.__name__)
@pytest.mark.parametrize("entry", entries())
def test_promises(entry, promise):
    promise(entry)


def test_the_version_is_that_of_the_package():
    assert jaxqr.__version__ == importlib.metadata.version("jaxqr")


def test_the_table_has_every_public_function():
    functions = {name for name in jaxqr.__all__ if name.islower()} - {"distributed"}
    assert functions == {name.split()[0] for name in TABLE}
    swapped = [f for f in jaxqr.linalg.__all__ if "jaxqr" in getattr(jaxqr.linalg, f).__module__]
    own = {f for f in swapped if getattr(jaxqr.linalg, f) is not getattr(jaxqr, f, None)}
    assert len(swapped) == 12
    assert {f"linalg {f}" for f in own} <= set(TABLE)


def test_no_call_moves_data_to_the_device_by_itself():
    a = jnp.ones((1, 1))
    functions = [jaxqr.qr_iteration, jaxqr.balance, jaxqr.linalg.inv, jaxqr.linalg.matrix_rank]
    functions += [lambda a: jaxqr.schur(a, sort="lhp"), lambda a: jaxqr.matrix_function(jnp.exp, a)]
    with jax.transfer_guard("disallow"):
        results = [f(a) for f in functions]
        with pytest.raises(jax.errors.JaxRuntimeError, match="transfer"):
            jaxqr.qr_iteration(np.ones((1, 1)))
    chex.assert_tree_all_finite(results)


@pytest.mark.parametrize("entry", entries(variants=False))
def test_without_jit_there_is_no_false_alarm_and_no_second_compilation(entry, caplog):
    args = entry.arguments()
    with jax.disable_jit(), jax.debug_nans(True), jax.debug_infs(True):
        entry.function(*args)
        assert compilations(caplog, lambda: entry.function(*args)) == 0


def test_without_jit_a_true_alarm_still_rings_and_a_first_compilation_is_seen(caplog):
    singular = np.zeros((1, 1)), np.ones(1)
    jax.clear_caches()
    with jax.disable_jit():
        assert compilations(caplog, lambda: jaxqr.linalg.solve(*singular)) > 0
        with jax.debug_nans(True), pytest.raises(FloatingPointError):
            jaxqr.linalg.solve(*singular)


def test_import_changes_no_setting_keeps_compiled_functions_and_leaves_lineax_alone():
    """On JAX 0.12, `jax.extend` brings Pallas, which adds keys of its own to JAX's caches."""
    script = """if True:
        import sys, jax, jax.extend
        settings, traces = dict(jax.config.values), []
        function = jax.jit(lambda x: traces.append(x) or x + 1)
        function(1.0)
        import jaxqr
        function(1.0)
        jaxqr.qr([[1.0]])
        function(1.0)
        assert len(traces) == 1
        assert settings == jax.config.values
        assert "lineax" not in sys.modules
    """
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, timeout=100)
