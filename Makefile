PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
CUDA_COMPILER := .venv/cuda-compiler

.PHONY: install run quick coverage test lint bench gpu gpu-counts validation pages packages lowest

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxhiv needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q jaxhiv
	touch $@

run: install
	$(BIN)/jaxhiv example us-aids out/us-aids
	$(BIN)/jaxhiv calibrate out/us-aids/scenario-1.toml --out out/scenario-1

# The tests that are not marked slow.
quick: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m 'not slow'

coverage: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --cov jaxhiv --cov-report term-missing:skip-covered

test: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY="NAME NAME" measures some of the modules.
bench: install
	$(BIN)/python -m pip install --quiet --editable '.[dev,bench]'
	$(BIN)/python -m benchmarks performance $(ONLY)

gpu: install
	$(BIN)/python -m pip install --quiet --editable '.[dev,cuda]'
	$(BIN)/python -m benchmarks performance device

# Compiles for a GPU that need not be present. Its compiler is kept out of the environment.
gpu-counts: install
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(CUDA_COMPILER) \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	$(BIN)/python -m benchmarks performance gpu_counts

validation: install
	$(BIN)/python -m benchmarks validation $(ONLY)

pages: install
	$(BIN)/python -m benchmarks performance --saved
	$(BIN)/python -m benchmarks validation --saved
	$(BIN)/python -m scripts.api_page
	$(BIN)/python -m scripts.public

# PYTHONS="python3.11 python3.13" checks several interpreters.
packages: install
	$(BIN)/python -m scripts.check_packages $(PYTHONS)

# Needs the oldest supported Python, for which the oldest packages have wheels.
lowest:
	$(PYTHON) -m scripts.check_lowest
