PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --no-compile
# Installing is quicker with no bytecode, as long as Python may keep what it compiles later.
unexport PYTHONDONTWRITEBYTECODE
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

# The default torch for Linux brings several GB of CUDA, which these small networks never use.
CPU_TORCH := torch==2.13.0+cpu
CPU_INDEX := https://download.pytorch.org/whl/cpu

.PHONY: demo test test-all docs bench test-lowest

demo: .venv/installed
	$(BIN)/gym-bistable train --method td3 --timesteps 600000 --out $(DEMO)/td3
	$(BIN)/gym-bistable transfer --agent $(DEMO)/td3 --etas 4 --min-steps 50000 --out $(DEMO)/ladder
	$(BIN)/gym-bistable write 111 010 --agent $(DEMO)/ladder/eta_4 \
		--csv $(DEMO)/protocol.csv --plot $(DEMO)/protocol.png --gif $(DEMO)/protocol.gif

PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & $(PYTEST) -m "not long"; tests=$$?; wait $$! && exit $$tests

test-all: test docs
	$(PYTEST) -m long

# Any warning, such as a broken link, fails the build.
docs: .venv/installed-docs
	$(BIN)/mkdocs build

bench: .venv/installed-dev
	$(BIN)/python benchmarks/run.py

# Every lower bound in setup.cfg as a pin, but torch's: its CPU build stands in for it.
LOWEST_PINS = $(shell sed -n '/^install_requires/,/^$$/s/^ *\([^ #]*\) >=\([0-9.]*\).*/\1==\2/p' setup.cfg | grep -v '^torch=')
LOWEST ?= .venv/lowest
LOWEST_TESTS ?= tests

test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/cache $(LOWEST)/bin/python -m pytest $(LOWEST_TESTS)

$(LOWEST)/installed: setup.cfg
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --no-compile $(CPU_TORCH) 2>/dev/null \
		|| $(LOWEST)/bin/pip install --quiet --no-compile --index-url $(CPU_INDEX) torch
	$(LOWEST)/bin/pip install --quiet --no-compile $(LOWEST_PINS) --editable '.[dev]'
	@touch $@

.venv/installed: setup.cfg
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "gym-bistable needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a minute or two."
	@if [ "$$(uname)" = Linux ] && ! command -v nvidia-smi >/dev/null; then \
		$(PIP) $(CPU_TORCH) 2>/dev/null \
		|| $(PIP) --retries 1 --index-url $(CPU_INDEX) torch \
		|| echo "No CPU build of torch was found, so pip will take the default one."; \
	fi
	$(PIP) --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	@touch $@

.venv/installed-docs: .venv/installed
	$(PIP) --editable '.[docs]'
	@touch $@
