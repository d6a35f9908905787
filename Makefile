# Every target sets up .venv first. `make PYTHON=python3.12 test` picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo test lint stress generated bench docs

demo: $(READY)
	rm -f out/wright_fisher.npy out/wright_fisher.png
	$(BIN)/fpgen generate wright_fisher --output out/wright_fisher.py
	$(BIN)/fpgen sample out/wright_fisher.py gamma=1 --x0 0.3 --t 0.5 -n 1000000 --seed 0 \
		--output out/wright_fisher.npy --plot out/wright_fisher.png

test: $(READY)
	$(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

# `make stress ONLY=passages` runs one suite.
stress: $(READY)
	$(BIN)/python tests/stress/stress.py $(ONLY)

generated: $(READY)
	$(BIN)/python -m fpgen.codegen.shipped

# `make bench ONLY=quantlib` runs the rows that mention that word.
bench: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[bench]"
	$(BIN)/python benchmarks/run.py $(if $(ONLY),"$(ONLY)")

# Open out/site/index.html afterwards.
docs: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m mkdocs build --quiet

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"fpgen needs Python 3.11 or newer. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[dev]"
	touch $@
