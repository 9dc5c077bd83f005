PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: demo dev test lint dashboard figures vm-test

demo: $(VENV)/.run
	@$(BIN)/vvcd-sim demo

dev: $(VENV)/.dev

test: dev
	$(BIN)/pytest -n 4 --dist worksteal

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

dashboard:
	cd tests/deploy/grafana && npm install --no-package-lock --ignore-scripts --no-audit --no-fund --prefer-offline --loglevel=error
	node tests/deploy/grafana/check.mjs deploy/grafana/dashboard.json

figures: dev
	$(BIN)/python -m tests.benchmarks

vm-test:
	$(PYTHON) -m tests.vm

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	@touch $@

$(VENV)/.dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e '.[dev]'
	@touch $@ $(VENV)/.run
