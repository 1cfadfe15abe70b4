PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all test-gpu lint docs package install

demo: install
	$(BIN)/bciexp run experiments/quickstart.yaml --offline

# The tests start many processes, and without cached bytecode each would compile the package.
# Where malloc is glibc's, it keeps freed memory, which spares the page faults of each new array.
MALLOC := glibc.malloc.trim_threshold=1073741824:glibc.malloc.mmap_threshold=1073741824
PYTEST = PYTHONDONTWRITEBYTECODE= GLIBC_TUNABLES=$(MALLOC):glibc.malloc.hugetlb=1 \
	$(BIN)/pytest -n 3 --dist worksteal $(COVER)
test: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

# Both, with their branch coverage. Code that runs only in workers and commands is not counted.
test-all: install
	$(BIN)/coverage erase
	$(MAKE) test test-slow COVER='--cov --cov-append --cov-report= --cov-fail-under=0'
	$(BIN)/coverage report

# The CUDA tests and benchmarks/gpu.py, on simulated data and without MLflow. It installs nothing,
# as a GPU machine may be offline: without a .venv, it uses the packages that PYTHON has.
# pytest-benchmark, if that is among them, would warn of -n, and warnings are errors.
GPU_PYTHON = PYTHONPATH=.:$$PYTHONPATH $(or $(wildcard $(BIN)/python),$(PYTHON))
test-gpu:
	@$(GPU_PYTHON) -c 'import sys, torch; torch.cuda.is_available() or sys.exit("torch finds no CUDA GPU")'
	$(GPU_PYTHON) -m pytest -p no:benchmark -m gpu -n 4 $(shell grep -lE 'DEVICES|NEEDS_GPU' tests/neural/test_*.py)
	$(GPU_PYTHON) benchmarks/gpu.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a website, in site/. A broken link or anchor, or a missing public name, fails it.
docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

package: install
	.ci/package $(BIN)/python

install: .venv/installed

# One pip call resolves torch and torchaudio together; builds from different indexes do not mix.
.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("bciexp needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@
