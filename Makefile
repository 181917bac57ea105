PYTHON ?= python3
BIN := .venv/bin
QUICK := $(foreach name,median smoothness streaming options scores configs api,$(wildcard tests/*/test_$(name).py))

.PHONY: demo test quick lint docs notebooks benchmark

demo: .venv/runtime
	$(BIN)/torch-hpss demo -o out/demo

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

quick: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 $(QUICK)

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
