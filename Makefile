# make train ARGS="model.beta=0.9"      make test      make lint      make docs      make benchmark
# The environment is made in .venv on first use. PYTHON must be 3.11, 3.12 or 3.13.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11; do \
	$$p -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$p && break; done)
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: train test test-slow lint reference docs benchmark

train: .venv/.installed
	$(BIN)/python -m faithful_sa.train +experiment=hetero_beliefs $(ARGS)

test: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(ARGS)

# Those that start real processes or run for long.
test-slow: .venv/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: .venv/.installed
	$(BIN)/python -m docs.make_reference

# The manual as a site. A broken link or anchor fails the build.
docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build
	@echo "Open build/site/index.html. To search it too, run: $(BIN)/python -m mkdocs serve"

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m experiments.benchmark $(ARGS)

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "Python 3.11, 3.12 or 3.13 is needed: make PYTHON=/path/to/it"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv. The first time takes a few minutes."
	$(INSTALL) -e ".[fast]"
	@touch $@

.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing the extra $* into .venv. The first time takes a few minutes."
	$(INSTALL) -e ".[fast,$*]"
	@touch .venv/.installed $@
