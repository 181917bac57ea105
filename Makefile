PYTHON ?= python3
BIN := .venv/bin
QUICK := $(foreach name,median smoothness streaming options scores configs api,$(wildcard tests/*/test_$(name).py))
LAYERS := $(addprefix tests/,kernels every_layer hpss bss ops features drums doctor runs audio test_stored.py)

.PHONY: demo test quick test-arm test-floors lint docs notebooks benchmark

demo: .venv/runtime
	$(BIN)/torch-hpss demo -o out/demo

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

quick: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 $(QUICK)

test-arm:
	tests/platforms/arm.sh $(ARGS)

test-floors: .venv-floors/ready
	OMP_NUM_THREADS=1 .venv-floors/bin/pytest -q -n 2 --dist worksteal $(or $(ARGS),$(LAYERS))

docs: .venv/dev
	$(BIN)/mkdocs build --strict

notebooks: .venv/dev
	$(BIN)/python notebooks/refresh.py

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/dev .venv-py2shpss/ready
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	$(BIN)/python -m pip install -q --no-deps tinysoundfont
	touch $@ .venv/runtime

# py2shpss needs NumPy 1, so it cannot share the project's environment.
.venv-py2shpss/ready:
	$(PYTHON) -m venv .venv-py2shpss
	.venv-py2shpss/bin/python -m pip install -q "numpy<2" scipy py2shpss
	touch $@

.venv-floors/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) tests/platforms/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install -q -c .venv-floors/floors.txt -e . pytest pytest-xdist hypothesis "librosa<0.12" ssspy==0.2.0 pyroomacoustics
	touch $@
