PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: figures all test check benchmark lab setup lock

figures: setup ## simulate the paper's grid and draw its 18 figures
	"$(BIN)/dvc" repro --force linear-demand eg-against-pgd exponential-demand classic-example

all: setup ## regenerate every result, figure and notebook
	"$(BIN)/dvc" repro --force

test: setup ## pytest, and nbval on every notebook
	"$(BIN)/pytest" --nbval-lax --nbval-current-env

check: setup ## style, types, and that the committed outputs are not stale
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/dvc" status -q || { "$(BIN)/dvc" status; echo "Stale outputs: run dvc repro."; exit 1; }

benchmark: setup
	"$(BIN)/python" benchmarks/run.py

lab: setup
	"$(BIN)/jupyter" lab notebooks

setup: .venv/installed

# uv is far quicker, but does not read pip's configuration, so pip is the fallback.
.venv/installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nrm needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x "$(BIN)/python" || $(PYTHON) -m venv .venv
	{ "$(BIN)/python" -m pip install -q uv && "$(BIN)/uv" pip install -q --python "$(BIN)/python" --compile-bytecode -r requirements.lock -e . ; } \
		|| "$(BIN)/python" -m pip install -r requirements.lock -e .
	test -e .git || "$(BIN)/dvc" config --local core.no_scm true
	touch $@

lock: ## after an edit to the dependencies in pyproject.toml
	"$(BIN)/uv" pip compile pyproject.toml --all-extras --universal --python-version 3.11 --no-header --no-annotate -q -o requirements.lock
