PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: demo test test-firmware lint bench soak

demo: $(INSTALLED)
	$(BIN)/hil demo

# Tests that run against the wall clock get the machine to themselves.
test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 -m "not realtime"
	$(BIN)/pytest -q -m realtime

test-firmware: $(INSTALLED)
	$(BIN)/pytest -q -m firmware

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks

soak: $(INSTALLED)
	$(BIN)/python -m benchmarks.soak

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
