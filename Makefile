PYTHON ?= python3
NEWER_PYTHON ?= $(shell .ci/newer-python)
VENV ?= .venv
BIN := $(VENV)/bin
WORKERS ?= auto
WIDE ?= wide
PYTEST := $(BIN)/python -m pytest -q -n $(WORKERS) --maxprocesses 4 --dist worksteal

COMPILERS := .venv-accelerators
TARGETS ?= gpu tpu

.PHONY: demo test test-all test-wide lint wheel benchmark accelerators

demo: $(VENV)/.examples
	$(BIN)/python examples/fit_co2.py

test: $(VENV)/.test
	$(PYTEST) -m "not wide"

test-wide: $(VENV)/.test
	$(PYTEST) -m "$(WIDE)"

test-all: test test-wide

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks table

accelerators: $(TARGETS:%=$(COMPILERS)/%.ready)
	benchmarks/accelerators/isolated $(COMPILERS) -m benchmarks.accelerators $(ARGS) --targets $(TARGETS)

# libtpu must never be beside the JAX of the tests, which would load it and look for a cloud machine.
# The compilers are pinned, since the budgets are counts of what they make.
$(COMPILERS)/jax.ready:
	@test -n "$(NEWER_PYTHON)" || { echo "The compilers need Python 3.12 or later." >&2; exit 1; }
	$(NEWER_PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/pip install --quiet --no-compile jax==0.12.1 lineax
	@touch $@

$(COMPILERS)/tpu.ready: $(COMPILERS)/jax.ready
	$(COMPILERS)/bin/pip install --quiet --no-compile "libtpu==0.0.53.*"
	@touch $@

$(COMPILERS)/gpu.ready: $(COMPILERS)/jax.ready
	$(COMPILERS)/bin/pip install --quiet --no-compile nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
	$(COMPILERS)/bin/pip install --quiet --no-compile --no-deps \
	  jax-cuda12-pjrt==0.12.1 jax-cuda12-plugin==0.12.1
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
