PYTHON ?= python3
BIN := .venv/bin
RUNTIME := .venv/.runtime
READY := .venv/.installed
# Python compiles a module when it is first imported, and most of these are never imported.
INSTALL := $(BIN)/pip install --disable-pip-version-check --no-compile --constraint deploy/constraints.txt

.PHONY: install demo test soak fuzz limits installs format docs

install: $(READY)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else "sitegate needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(RUNTIME): pyproject.toml deploy/constraints.txt | $(BIN)/pip
	@echo "==== Installing sitegate into .venv, without extras or development tools"
	$(INSTALL) --editable .
	@touch $@

$(READY): pyproject.toml deploy/constraints.txt | $(BIN)/pip
	@echo "==== Installing sitegate into .venv, with every extra and the development tools"
	$(INSTALL) --editable '.[dev]'
	@touch $(RUNTIME) $@

demo: $(RUNTIME)
	@echo "==== Simulating one day; each line that starts like this one is an hour"
	$(BIN)/sitegate demo --once

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy docs/generate_reference.py config/tutorial/simulate.py
	$(BIN)/lint-imports
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

soak: $(READY)
	$(BIN)/python -m tests.soak depot
	$(BIN)/python -m tests.soak car-park

fuzz: $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check 'atheris>=3,<4'
	$(BIN)/python -m tests.fuzz

limits: $(READY)
	$(BIN)/python -m tests.fuzz.limits

installs: $(READY)
	$(BIN)/python -m tests.release.installs

docs: $(READY)
	$(BIN)/python docs/generate_reference.py

format: $(READY)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
