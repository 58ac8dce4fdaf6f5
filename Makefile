# Each target sets up .venv first. `make test PYTHON=python3.13` picks the interpreter for it.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench
.PRECIOUS: .venv/has-%

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

test: .venv/has-plot,dask,test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-demo
	$(BIN)/python -m benchmarks.main_job

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
