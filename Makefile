# Each target sets up the virtual environment it needs. Choose the interpreter with PYTHON=...
PYTHON ?= python3
BIN := .venv/bin
BENCH_BIN := .venv-bench/bin

.PHONY: demo test test-programs lint docs data dist check-wheel bench bench-quick

demo: .venv/.core
	$(BIN)/ase-aff demo

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup --no-loadscope-reorder --ignore tests/programs

# These run NWChem and Quantum ESPRESSO's pw.x, which must be on the PATH.
test-programs: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 tests/programs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From nothing each time, since Sphinx warns only of the pages that it reads anew.
docs: .venv/.docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --fail-on-warning --quiet --conf-dir docs . build/docs
	@echo "Open build/docs/index.html"

data: .venv/.data
	$(BIN)/python -m scripts.fetch_data
	$(BIN)/python -m scripts.fetch_periodic

# The wheel is built from the sdist, so a file missing from either shows in check-wheel.
dist: .venv/.build
	rm -rf dist
	$(BIN)/python -m build

check-wheel: dist
	PYTHON=$(PYTHON) bash scripts/check_install.sh dist/*.whl

bench: .venv-bench/.ready
	$(BENCH_BIN)/python -m benchmarks.against_peers

bench-quick: .venv-bench/.ready
	$(BENCH_BIN)/python -m benchmarks.against_peers --quick

%/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("ase-aff needs Python 3.11 or newer: run make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $*

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.data .venv/.docs: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[$*]'
	touch $@ .venv/.core

.venv/.build: | $(BIN)/pip
	$(BIN)/python -m pip install build
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@ .venv/.core .venv/.data .venv/.docs

# sGDML goes in without its dependencies, so that it cannot change our NumPy or fetch another torch.
.venv-bench/.ready: pyproject.toml | $(BENCH_BIN)/pip
	$(BENCH_BIN)/python -m pip install --editable '.[xtb]' torch==2.13.0 kernelforge==1.1.0 quippy-ase==0.10.3
	$(BENCH_BIN)/python -m pip install --no-deps sgdml==1.0.3
	touch $@
