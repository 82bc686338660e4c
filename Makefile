PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
LOWEST := $(CURDIR)/.venv/lowest/bin
export PATH := $(BIN):$(PATH)
# A file's tests stay in one process, as a notebook's cells must. The short notebooks come last.
PARALLEL = --numprocesses logical --maxprocesses 8 --dist loadfile --no-loadscope-reorder

.PHONY: figures all test test-lowest check docs deps benchmark lab setup lock

figures: .venv/figures-installed ## simulate the paper's grid, and write its 18 figures and metrics
	"$(BIN)/dvc" repro --force paper

all: setup ## regenerate every result, figure and notebook
	"$(BIN)/dvc" repro --force

test: setup ## pytest, and nbval on every notebook
	"$(BIN)/pytest" $(PARALLEL) --nbval-lax --nbval-current-env

test-lowest: .venv/lowest-installed ## pytest on the lowest versions that pyproject.toml allows
	"$(LOWEST)/python" -m pytest $(PARALLEL) tests nrm nrm_extras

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

deps: setup ## run each notebook briefly, and name what it uses that its stage in dvc.yaml leaves out
	"$(BIN)/pytest" $(PARALLEL) --nbval-lax --nbval-current-env notebooks

benchmark: setup
	"$(BIN)/python" benchmarks/run.py

lab: setup ## JupyterLab, opened on the guide to the notebooks
	"$(BIN)/jupyter" lab --config="$(CURDIR)/notebooks/support/lab/jupyter_config.py"

setup: .venv/installed

# uv is far quicker, but does not read pip's configuration, so pip is the fallback.
install = { "$(BIN)/python" -m pip install -q uv && "$(BIN)/uv" pip install -q --python "$(1)/python" --compile-bytecode $(2) ; } \
	|| "$(1)/python" -m pip install $(2)

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "nrm needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

# DVC needs to be told when this is a download and not a clone.
WITHOUT_GIT = test -e .git || "$(BIN)/dvc" config --local core.no_scm true

# As a constraint, the lock gives the versions of just those packages that the figures need.
.venv/figures-installed: requirements.lock pyproject.toml | .venv/pyvenv.cfg
	$(call install,$(BIN),-c requirements.lock -e ".[figures]")
	$(WITHOUT_GIT)
	touch $@

.venv/installed: requirements.lock pyproject.toml | .venv/pyvenv.cfg
	$(call install,$(BIN),-r requirements.lock -e .)
	$(WITHOUT_GIT)
	touch $@ .venv/figures-installed

.venv/docs-installed: docs/requirements.lock .venv/installed
	$(call install,$(BIN),-r docs/requirements.lock)
	touch $@

.venv/lowest-installed: .ci/lowest.lock .venv/installed
	@"$(BIN)/python" -c 'import sys; sys.exit(sys.version_info >= (3, 12) and "the lowest versions need Python 3.11")'
	test -x "$(LOWEST)/python" || "$(BIN)/python" -m venv .venv/lowest
	$(call install,$(LOWEST),-r .ci/lowest.lock -e .)
	touch $@

COMPILE = "$(BIN)/uv" pip compile pyproject.toml --python-version 3.11 --no-header --no-annotate -q
TOOLS = --extra dask --extra pipeline --extra test

lock: | .venv/pyvenv.cfg ## after an edit to the dependencies in pyproject.toml
	"$(BIN)/python" -m pip install -q uv
	$(COMPILE) --universal $(TOOLS) -o requirements.lock
	$(COMPILE) --universal --extra docs -c requirements.lock -o docs/requirements.lock
	$(COMPILE) $(TOOLS) --resolution lowest-direct > .ci/lowest.lock
