# Every target installs what it needs into .venv. Pass flags as in: make serve ARGS="--port 8001"
PYTHON ?= python3
BIN := .venv/bin

.PHONY: serve quick test lint bench reference image-test

serve: .venv/has-core
	$(BIN)/dxwave serve $(ARGS)

quick: .venv/has-test,lint
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

# glibc would hand the memory of large temporary arrays back at once, and fault it in again.
test: export MALLOC_TOP_PAD_ = 16777216
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TRIM_THRESHOLD_ = 268435456
test: .venv/has-test,lint
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/has-test,lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench,cluster
	$(BIN)/python -m benchmarks $(ARGS)

reference: .venv/has-core
	$(BIN)/python -m tests.support.reference

image-test: .venv/has-test,lint
	$(BIN)/python -m tests.image $(ARGS)

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e ".$(if $(filter core,$*),,[$*])"
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dxwave needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv
