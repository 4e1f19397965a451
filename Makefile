# Each target sets up all that it needs in .venv, except for the two that check a GPU.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
HOST_PATH := $(PATH)
export PATH := $(BIN):$(PATH)
# Python compiles the few modules that are imported sooner than pip compiles them all.
INSTALL := $(BIN)/pip install --quiet --no-compile
# Only the tests need every vector level, and the oldest architecture, whose PTX they can emulate.
TESTING := $(filter test% lint build,$(MAKECMDGOALS))
export SEQPOST_CUDA_ARCHS ?= $(if $(TESTING),75 native,native)
export SEQPOST_SIMD_LEVELS ?= $(if $(TESTING),all,native)
SHELL := bash
.SHELLFLAGS := -o pipefail -c

.PHONY: demo docs test test-slow test-minimums lint format build gpu-wheels gpu-check

demo: build
	$(BIN)/seqpost demo

docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

# These two use the machine's own Python, since a host with a card may have no network. See docs/cuda.md.
gpu-wheels:
	PATH="$(HOST_PATH)" $(PYTHON) benchmarks/gpu_check/installation.py gather \
	  $(if $(HOST_PYTHON),--python $(HOST_PYTHON)) $(if $(HOST_MACHINE),--machine $(HOST_MACHINE)) \
	  $(if $(DATA),--data "$(DATA)")

gpu-check:
	PATH="$(HOST_PATH)" PYTHONPATH=benchmarks $(PYTHON) -m gpu_check $(PARTS) \
	  $(if $(filter-out 0,$(EMULATED)),--emulated) $(if $(RESULTS),--results "$(RESULTS)") \
	  $(if $(LIMIT),--seconds $(LIMIT))

PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile

test: build .venv/has-test
	$(BIN)/python $(PYTEST) -m 'not slow'

test-slow: build .venv/has-test .venv/has-slow
	$(BIN)/python $(PYTEST) -m slow

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
OLDEST := build/minimums
test-minimums: build
	$(PYTHON) -m venv $(OLDEST)
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
	  print(*p['dependencies'], *p['optional-dependencies']['cluster'], sep='\n')" \
	  | sed 's/>=/==/' > $(OLDEST)/pins.txt
	$(BIN)/pip --python $(OLDEST) install --quiet --no-compile -r $(OLDEST)/pins.txt --group test
	$(BIN)/pip --python $(OLDEST) install --quiet --no-compile --group build
	$(BIN)/pip --python $(OLDEST) install --quiet --no-deps --no-build-isolation \
	  --config-settings=build-dir=$(OLDEST)/native --editable .
	$(OLDEST)/bin/python $(PYTEST) -m 'not slow'

NATIVE = $(shell find csrc models tests python -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

lint: .venv/has-lint build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: .venv/has-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

build: .venv/has-build
	@mkdir -p build
	@$(BIN)/pip install --verbose --no-compile --no-build-isolation \
	  --config-settings=build-dir=build/dev --editable . 2>&1 | tee build/install.log \
	  | grep --line-buffered -E '^ *(\[[0-9]+/[0-9]+\] (Build|Gen)|-- seqpost|Installing collected)' \
	  || { cat build/install.log; exit 1; }

.venv/has-%: pyproject.toml | .venv/has-pip
	@echo "Installing the $* tools"
	@$(INSTALL) --group $*
	@touch $@

.venv/has-pip:
	$(PYTHON) -m venv .venv
	$(INSTALL) 'pip>=25.1'
	touch $@
