PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: figures all test check docs deps benchmark lab setup lock

figures: setup ## simulate the paper's grid and draw its 18 figures
	"$(BIN)/dvc" repro --force linear-demand eg-against-pgd exponential-demand classic-example

all: setup ## regenerate every result, figure and notebook
	"$(BIN)/dvc" repro --force

test: setup ## pytest, and nbval on every notebook
	"$(BIN)/pytest" --nbval-lax --nbval-current-env

check: setup ## style, types, layers, and that the committed outputs are not stale
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-logo
	"$(BIN)/dvc" status -q || { "$(BIN)/dvc" status; echo "Stale outputs: run dvc repro."; exit 1; }

docs: .venv/docs-installed ## build the site, which starts at site/html/index.html
	rm -rf site
	"$(BIN)/sphinx-build" -q -W --keep-going -c docs/site -d site/doctrees . site/html
	"$(BIN)/python" docs/site/links.py site/html

deps: setup ## rewrite each stage's dependencies in dvc.yaml, after a change of imports
	"$(BIN)/python" notebooks/support/dependencies.py

benchmark: setup
	"$(BIN)/python" benchmarks/run.py

lab: setup
	"$(BIN)/jupyter" lab notebooks

setup: .venv/installed

# uv is far quicker, but does not read pip's configuration, so pip is the fallback.
install = { "$(BIN)/python" -m pip install -q uv && "$(BIN)/uv" pip install -q --python "$(BIN)/python" --compile-bytecode $(1) ; } \
	|| "$(BIN)/python" -m pip install $(1)

.venv/installed: requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nrm needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x "$(BIN)/python" || $(PYTHON) -m venv .venv
	$(call install,-r requirements.lock -e .)
	test -e .git || "$(BIN)/dvc" config --local core.no_scm true
	touch $@

.venv/docs-installed: docs/requirements.lock .venv/installed
	$(call install,-r docs/requirements.lock)
	touch $@

COMPILE = "$(BIN)/uv" pip compile pyproject.toml --universal --python-version 3.11 --no-header --no-annotate -q

lock: ## after an edit to the dependencies in pyproject.toml
	$(COMPILE) --extra dask --extra pipeline --extra test -o requirements.lock
	$(COMPILE) --extra docs -c requirements.lock -o docs/requirements.lock
