PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-all test-wide lint wheel benchmark

demo: $(VENV)/.examples
	$(BIN)/python examples/fit_co2.py

test: $(VENV)/.test
	$(PYTEST) -m "not wide"

test-wide: $(VENV)/.test
	$(PYTEST) -m wide

test-all: test test-wide

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks table

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
