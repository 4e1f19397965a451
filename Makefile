# Each target sets up all that it needs in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Python compiles the few modules that are imported sooner than pip compiles them all.
INSTALL := $(BIN)/pip install --quiet --no-compile
# One architecture keeps this build short. Its PTX still runs on every later card.
export SEQPOST_CUDA_ARCHS ?= 75

.PHONY: demo test lint format build

demo: build
	$(BIN)/seqpost demo

test: build .venv/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

NATIVE = $(shell find csrc models tests python -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')

lint: .venv/has-lint build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE)

format: .venv/has-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(NATIVE)

build: .venv/has-build
	$(INSTALL) --no-build-isolation --config-settings=build-dir=build/dev --editable .

.venv/has-%: pyproject.toml | .venv/has-pip
	$(INSTALL) --group $*
	touch $@

.venv/has-pip:
	$(PYTHON) -m venv .venv
	$(INSTALL) 'pip>=25.1'
	touch $@
