PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = pytest -q --numprocesses 2 --dist loadfile
QUICK = -m "not full" --ignore tests/hosts
EXTRAS = examples benchmarks test dev

.PHONY: example test test-rounding test-full test-device test-versions lint docs paper benchmark

example: $(VENV)/.examples
	$(BIN)/python examples/digits.py

test: $(VENV)/.test
	$(BIN)/python -m $(PYTEST) $(QUICK)

# The same tests under other rounding: with the plainest kernels of MKL and of torch.
test-rounding: $(VENV)/.test
	MKL_CBWR=COMPATIBLE ATEN_CPU_CAPABILITY=default $(BIN)/python -m $(PYTEST) $(QUICK)

# What `test` leaves out: other frameworks, pretrained models, several ranks, the slow tests, and the
# whole cross of manifolds, dtypes and methods.
test-full: $(VENV)/.dev
	$(BIN)/python -m $(PYTEST) -m full

# On a GPU: the self-check, the tests that take a device, and short races.
DEVICE ?= cuda
test-device: $(VENV)/.dev
	$(BIN)/python -m torch_mmsb.selfcheck $(DEVICE)
	$(BIN)/python -m $(PYTEST) tests/test_on_device.py --device $(DEVICE)
	$(BIN)/python -m benchmarks.race --quick --device $(DEVICE) --only digits Brockett Max-cut
	$(BIN)/python -m benchmarks.equal_time --device $(DEVICE) --only autoencoder_384x1536 transformer_384

# The oldest and the newest torch that the package allows. On Linux each is a download of gigabytes.
test-versions: test-torch-oldest test-torch-newest

TORCH_oldest = torch==2.6.0
TORCH_newest = torch

test-torch-%:
	$(PYTHON) -m venv $(VENV)-$*
	$(VENV)-$*/bin/python -m pip install --quiet --upgrade "$(TORCH_$*)" -e ".[dev]"
	$(VENV)-$*/bin/python -m $(PYTEST)

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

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
