# Each target sets up what it needs in .venv. Needs Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo serve test lint format install-check lowest benchmarks constraints

demo: .venv/.base
	@$(BIN)/python -m netsid_service.cli.demo

# For example: make serve ARGS="--port 9000 --workers 4"
serve: .venv/.base
	@exec $(BIN)/netsid serve $(ARGS)

test: .venv/.dev
	$(BIN)/pytest -n 3 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Installs the last commit from a wheel and from a git URL, outside the checkout, and runs a job with each.
install-check: .venv/.dev
	$(BIN)/python -m tests.install_check

# Runs tests that use every dependency, on the lowest versions that pyproject.toml allows. Needs npm and cc.
lowest: .venv/.base
	$(INSTALL) uv
	PATH="$(abspath $(BIN)):$$PATH" .ci/lowest $(ARGS)

# All of them take about an hour. For some: make benchmarks ARGS="speed workers"
benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

constraints: .venv/.dev
	$(INSTALL) uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-annotate --no-header --upgrade --quiet -o constraints.txt

.venv/.base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "netsid needs Python 3.11 or later; try make PYTHON=python3.12")'
	@echo "Installing netsid into .venv"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(INSTALL) -e .
	@$(BIN)/python -m netsid.kernels.warming
	@touch $@

.venv/.dev .venv/.benchmarks: .venv/.%: .venv/.base
	$(INSTALL) -e '.[dev,$*]'
	@touch $@
