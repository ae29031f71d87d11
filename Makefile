PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes. Without cached bytecode, each would spend seconds compiling torch.
unexport PYTHONDONTWRITEBYTECODE

DEVICE ?= cuda

.PHONY: demo gpu test lint wheel-check

demo: $(VENV)/demo.installed
	$(BIN)/python examples/demo.py

# Every entry against the CPU's answer, and then a table of times. Both parts run, whatever the first finds.
gpu: $(VENV)/demo.installed
	$(BIN)/python -m tests.devices $(DEVICE); checks=$$?; $(BIN)/python -m benchmarks.gpu $(DEVICE) $(SIZE) && exit $$checks

# The tests are many small fits, which go faster as one process per core than as threads.
test: $(VENV)/dev.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tests/user_program.py

wheel-check: $(VENV)/dev.installed
	bash .ci/check-wheel $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[sklearn,pandas]"
	touch $@

$(VENV)/dev.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@
