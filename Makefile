PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
EXTRAS = examples benchmarks dev

.PHONY: example test lint paper benchmark

example: $(VENV)/.examples
	$(BIN)/python examples/digits.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

paper: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.paper $(ARGS)

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.race $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Each stamp says that the package is installed with that extra.
$(EXTRAS:%=$(VENV)/.%): $(VENV)/.%: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -r requirements-dev.txt -e ".[$*]"
	touch $@
