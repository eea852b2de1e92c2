# `make PYTHON=/path/to/python3.12 ...` chooses the interpreter for .venv.
PYTHON ?=
BIN := .venv/bin
# Modules compile on their first import, which is minutes quicker than compiling all on install.
INSTALL := $(BIN)/pip install --quiet --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-slow lint bench recipes

demo: .venv/installed
	$(BIN)/svzoo fit heston --example simulated --seed 1 --out out/demo --force

test: .venv/installed-dev
	$(MAKE) -j 2 lint test-quick

test-quick: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow -n 2 --dist worksteal

# `make recipes NAMES=quickstart` builds one.
recipes: .venv/installed-dev
	$(BIN)/python recipes/build.py $(NAMES)

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e ".[examples]"
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/installed

.venv/installed-bench: .venv/installed-dev
	$(INSTALL) -e ".[bench]"
	touch $@

$(BIN)/pip:
	@for python in $(or $(PYTHON),python3.12 python3.13 python3 python); do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
			"$$python" -m venv .venv && exit 0; \
			echo "$$python cannot create .venv. On Debian or Ubuntu, install python3-venv." >&2; \
			exit 1; \
		fi; \
	done; \
	echo "svzoo needs Python 3.12 or later, and none was found. Install one (from python.org, or" >&2; \
	echo "with 'pyenv install 3.12'), or name it: make PYTHON=/path/to/python3.12 ..." >&2; \
	exit 1
