"""The tools that measure an accelerator, as far as they run without one and its compiler."""

import math

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxqr
from benchmarks import table
from benchmarks.accelerators import compilers, jobs
from benchmarks.accelerators.counts import Counts, count
from benchmarks.jobs import OURS, Job

PROGRAM = """
%step (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  ROOT %y = (f32[1000,250]{1,0}, pred[]) fusion(%x), backend_config={"estimated_cycles":"500"}
}
%test (x: f32[]) -> pred[] {
  ROOT %go = pred[] fusion(%x), calls=%ignored
}
%below (i: s32[]) -> pred[] {
  %n = s32[]{:T(128)} constant(100)
  ROOT %go = pred[] compare(%i, %n), direction=LT
}
%nothing (x: f32[]) -> f32[] {
  ROOT %x = f32[] parameter(0)
}
ENTRY %main (x: f32[]) -> f32[] {
  %a = f32[] while(%x), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"10"}}
  %b = f32[] while(%a), condition=%below, body=%step
  %c = f32[] while(%b), condition=%test, body=%step
  %d = f32[] while(%c), condition=%test, body=%step, metadata={op_name="jit(f)/fallback/while"}
  ROOT %e = f32[] conditional(%p, %d, %d), branch_computations={%step, %nothing}
}
"""


def test_loops_and_branches_are_counted_along_the_usual_path():
    steps, tests = 10 + 100 + 4, 5 + 1
    expected = Counts(steps + tests, steps + (steps + tests) / 1e6, tests + 1, steps / 2)
    assert count(PROGRAM, 4) == pytest.approx(expected)


def test_it_reads_what_xla_prints():
    def launches(steps):
        loop = jax.jit(lambda x: lax.fori_loop(0, steps, lambda _, x: jnp.sin(x) @ x, x))
        return count(loop.lower(jnp.ones((99, 99))).compile().as_text(), 0).launches

    assert launches(30) - launches(20) >= 2 * 10


def test_every_public_function_is_compiled():
    names = {name for name in jaxqr.__all__ if name.islower()} - {"distributed", "linalg"}
    assert names <= {job.name for job in jobs.FUNCTIONS}


def test_no_compiler_is_loaded_where_libtpu_would_look_for_a_cloud(monkeypatch):
    monkeypatch.delenv("TPU_SKIP_MDS_QUERY", raising=False)
    with pytest.raises(RuntimeError, match="without a network"):
        compilers.devices("gpu")


def test_the_timed_table_goes_on_where_a_device_lacks_a_peer(capsys):
    def lacking(a):
        raise NotImplementedError("no lowering for this platform")

    found, _ = table.measure(Job({OURS: jnp.sin, "peer": lacking}), (2, 2), "float32", rounds=1)
    assert list(found) == [OURS]
    assert math.isnan(table.speedup(found))
    assert "peer cannot run here" in capsys.readouterr().err
    with pytest.raises(NotImplementedError):
        table.measure(Job({OURS: lacking, "peer": jnp.sin}), (2, 2), "float32", rounds=1)
