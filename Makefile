PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt --editable

# Modules are compiled when first imported, which is quicker than compiling every package on installation.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test lint validate bench clean

demo: $(VENV)/.has-core
	$(BIN)/claimlayer demo

# The models against their oracles, the published triangles, and the two promises to users.
QUICK := tests/layers/test_fit.py tests/triangles/test_published.py tests/test_adding_a_method.py \
	tests/test_promises.py tests/test_study.py

quick: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses 2 --quiet -k "not every_real_triangle" $(QUICK)

test: $(VENV)/.has-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY=name runs one study or benchmark.
validate: $(VENV)/.has-dev
	PYTHONPATH=tests $(BIN)/python -m validation $(ONLY)

bench: $(VENV)/.has-bench
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf $(VENV) build claimlayer-*/

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@
