"""Every test runs with x64 on, four CPU devices, and JAX's strictest promotion rules."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they also share any GPU

import jax
import numpy as np
import pytest
from jax._src import compiler

from jaxqr._target import thresholds
from jaxqr._target.backend import BACKENDS
from tests.support.matrices import LIGHT

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)  # they only slow the compiler down
jax.config.update("jax_enable_compilation_cache", False)  # else each program is hashed in vain
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# An accelerator would round the tests' own float32 products to a few digits. The CPU keeps the
# default, so that the tests there can see whether jaxqr asks for full precision by itself.
if jax.default_backend() != "cpu":
    jax.config.update("jax_default_matmul_precision", "highest")

gc.set_threshold(100_000)  # tracing makes many short-lived objects, and collecting them is slow


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _release_programs(request):
    """Compiled programs hold memory maps, and a process may have only so many."""
    yield
    request.session.finished = getattr(request.session, "finished", 0) + 1
    if request.session.finished % 60 == 0:
        jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption(
        "--default-generator",
        action="store_true",
        help="compile the wide tests as a user's program is compiled, which takes longer",
    )


@pytest.fixture(autouse=True)
def _code_generator(request, monkeypatch):
    """Compile each program in one piece, since the workers already fill the cores.

    On JAX 0.10, the wide and the unoptimised tests also use the older code generator. It compiles
    the same fusions through the same LLVM in half the time. The other quick tests keep the default
    generator, which is the only one in later versions.
    """
    overrides = [("xla_cpu_parallel_codegen_split_count", 1)]
    is_wide = request.node.get_closest_marker("wide") is not None
    is_wide &= not request.config.getoption("--default-generator")
    if jax.__version_info__ < (0, 11) and (is_wide or "unoptimised" in request.fixturenames):
        overrides.append(("xla_cpu_use_fusion_emitters", False))
    usual = compiler.get_compile_options

    def cheaper(*args, **kwargs):
        options = usual(*args, **kwargs)
        options.env_option_overrides = [*options.env_option_overrides, *overrides]
        return options

    monkeypatch.setattr(compiler, "get_compile_options", cheaper)


@pytest.fixture
def unoptimised(request):
    """Compile several times faster, for tests of algebra and plumbing and not of rounding."""
    as_for_users = request.node.get_closest_marker("newest") and jax.__version_info__ >= (0, 12)
    jax.config.update("jax_disable_most_optimizations", not as_for_users)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def no_light_fits(shape, monkeypatch):
    """Route a fit by its shape alone, so that a cheap test reaches the Gram matrix and panels.

    Gram-Schmidt takes a small matrix in any case, and keeps the one shape `LIGHT`.
    """
    if max(shape) <= thresholds.LARGE_SIDE or shape[:2] == LIGHT:
        yield
        return
    monkeypatch.setattr(thresholds, "LIGHT_FIT", 0)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def on_cpu():
    """For a test of the CPU's own program, which a machine with a GPU would not run."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(params=["cpu", "accelerator"])
def backend(request, monkeypatch, on_cpu):
    """Run the CPU's code, and then a GPU's, both on the CPU."""
    if request.param == "cpu":
        yield request.param
        return
    monkeypatch.setitem(BACKENDS, "cpu", BACKENDS["default"])
    jax.clear_caches()
    yield request.param
    jax.clear_caches()
