PYTHON ?= python3
BIN := .venv/bin

.PHONY: compiled demo test test-postgresql faults soak lint bench snapshots

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

# Tests and benchmarks start many processes, and PYTHONDONTWRITEBYTECODE would have each compile all again.
compiled: .venv/ready
	$(BIN)/python -m compileall -q src/archops/__init__.py console sim core storage config

demo: .venv/ready
	$(BIN)/archops demo

test: compiled
	$(BIN)/pytest -q -n auto -m 'not slow'

test-postgresql: compiled
	CATALOGUE=postgresql $(BIN)/pytest -q -n auto -m 'not slow' tests/core

faults: compiled
	$(BIN)/pytest -q -n auto -m slow

soak: compiled
	SOAK=1 $(BIN)/pytest -q -n auto tests/sim/drill

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: compiled
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(BIN)/python -m tests.benchmarks $(ONLY)

snapshots: .venv/ready
	$(BIN)/pytest -q tests/console/tui --snapshot-update -k "test_snapshots or key_page"
