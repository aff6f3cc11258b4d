PYTHON ?= python3
# With VENV= the tests run in $(PYTHON) as it is, and nothing is installed.
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(if $(VENV),$(BIN)/python,$(PYTHON)) -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-slow lint docs benchmark matrix

demo: $(VENV)/.has-core
	$(BIN)/srsb simulate

test: $(if $(VENV),$(VENV)/.has-test)
	$(PYTEST) -m 'not slow'

test-slow: $(if $(VENV),$(VENV)/.has-test $(VENV)/.has-cuda-compiler)
	$(PYTEST) -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: $(VENV)/.has-benchmark
	$(BIN)/srsb benchmark
	$(BIN)/python scripts/speed/benchmark.py
	$(BIN)/python scripts/speed/benchmark_files.py

matrix:
	bash scripts/project/matrix.sh

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# In a folder of its own, since JAX would otherwise look for a card at every start. It is made for Linux alone.
$(VENV)/.has-cuda-compiler: $(VENV)/.has-test
ifeq ($(shell uname),Linux)
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --upgrade --target $(VENV)/cuda-compiler \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
endif
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e '.$(if $(filter core,$*),,[$*])'
	touch $@
