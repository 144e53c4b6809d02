PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without byte code, so the first import of each must be free to write it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-bounds test-slices plain-slice checked-slice lint benchmarks

demo: $(VENV)/.installed
	$(BIN)/fdbsde warm margin-butterfly
	$(BIN)/fdbsde compare margin-butterfly --plot demo.png
	@echo "The plot is in demo.png."

# Without `warm`, both test processes would compile the same kernels.
test: $(VENV)/.test
	-$(BIN)/fdbsde warm
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-all: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-bounds: $(VENV)/.test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

# A minute of the slow tests that the commit chooses, and others under bounds checks, which must first compile.
COMMIT ?= $(shell git rev-parse --short HEAD 2>/dev/null || date +%F)
SLICE = $(BIN)/python -m pytest -q -m slow -p tests.slices -p no:cacheprovider --slice

test-slices: plain-slice checked-slice

plain-slice: $(VENV)/.test
	$(SLICE) $(COMMIT)

checked-slice: $(VENV)/.test
	NUMBA_BOUNDSCHECK=1 $(SLICE) $(COMMIT)-checked --slice-seconds 150

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/.bench
	$(BIN)/python -m validation.benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	@touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
