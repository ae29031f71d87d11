PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many processes. Without cached bytecode, each would spend seconds compiling torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint wheel-check

demo: $(VENV)/demo.installed
	$(BIN)/python examples/demo.py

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
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[sklearn]"
	touch $@

$(VENV)/dev.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@
