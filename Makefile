PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-postgresql faults soak lint bench snapshots

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

demo: .venv/ready
	$(BIN)/archops demo

test: .venv/ready
	$(BIN)/pytest -q -n auto -m 'not slow'

test-postgresql: .venv/ready
	CATALOGUE=postgresql $(BIN)/pytest -q -n auto -m 'not slow' tests/core

faults: .venv/ready
	$(BIN)/pytest -q -n auto -m slow

soak: .venv/ready
	SOAK=1 $(BIN)/pytest -q -n auto tests/sim/drill

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/ready
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(BIN)/python -m tests.benchmarks $(ONLY)

snapshots: .venv/ready
	$(BIN)/pytest -q tests/console/tui --snapshot-update -k "test_snapshots or key_page"
