PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint docs package install

demo: install
	$(BIN)/bciexp run experiments/quickstart.yaml --offline

# The tests start many processes, and without cached bytecode each would compile the package.
# Where malloc is glibc's, it keeps freed memory, which spares the page faults of each new array.
MALLOC := glibc.malloc.trim_threshold=1073741824:glibc.malloc.mmap_threshold=1073741824
TEST_ENV := PYTHONDONTWRITEBYTECODE= GLIBC_TUNABLES=$(MALLOC):glibc.malloc.hugetlb=1
PYTEST := pytest -n 3 --dist worksteal
test: install
	$(TEST_ENV) $(BIN)/$(PYTEST) -m 'not slow'

test-slow: install
	$(TEST_ENV) $(BIN)/$(PYTEST) -m slow

# Every test, with the branch coverage of all the processes that they start.
test-all: install
	$(BIN)/coverage erase
	$(TEST_ENV) $(BIN)/coverage run -m $(PYTEST)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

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
