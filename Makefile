# `make run` and `make test` make an environment in .venv on their first use. README.md says what they need.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?= examples/formaldehyde.xyz
SELECT ?= not live and not slow
TESTS ?= tests
WORKERS ?= auto

.PHONY: run test lint docs live

# The tests start hundreds of interpreters, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

run: $(VENV)/.installed
	@$(BIN)/aiida-vmclagrange run $(ARGS)

# Files with few tests are the slowest, and xdist would start them last.
test: $(VENV)/.installed-dev
	$(BIN)/pytest -n $(WORKERS) --maxprocesses 4 --dist loadfile --no-loadscope-reorder -m "$(SELECT)" $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The build starts from scratch, since Sphinx would not check the links of a page that has not changed.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --keep-going docs docs/_build

# These tests run the real CP2K and TurboRVB, and renew the recordings. See docs/development/testing.md.
live: $(VENV)/.installed-dev
	VMCLAGRANGE_RENEW=1 $(BIN)/pytest -m live -s $(TESTS)

# From Python 3.13 on, aiida-cp2k is no dependency; pyproject.toml says why. Before that, it is there already.
CP2K_PLUGIN := $(BIN)/python -m pip install --quiet --no-deps "aiida-cp2k>=2.1.1,<3" >&2

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . >&2
	$(CP2K_PLUGIN)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]" >&2
	$(CP2K_PLUGIN)
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]" >&2
	$(CP2K_PLUGIN)
	@touch $@ $(VENV)/.installed
