PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, which would each compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test soak lint bench

run: .venv/installed
	$(BIN)/atlas demo

test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist worksteal

soak: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal --slow -m slow
	$(BIN)/python -m tests.simulation.soak --jobs 2 --seeds $(or $(SEEDS),5000)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed --chart docs/speed.png
	$(BIN)/python -m benchmarks.tradeoff
	$(BIN)/python -m benchmarks.workloads
	$(BIN)/python -m benchmarks.updates
	$(BIN)/python -m benchmarks.storage
	$(BIN)/python -m benchmarks.search
	$(BIN)/python -m benchmarks.reasoning
	$(BIN)/python -m benchmarks.shapes

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
