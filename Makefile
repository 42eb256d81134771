# Every target builds its own environment. PYTHON=python3.12 picks another interpreter.
PYTHON ?= python3
SEED ?= 0

INTERPRETER := $(shell "$(PYTHON)" -c 'import os, sys, zlib; \
	assert sys.version_info >= (3, 11); \
	print("%d.%d-%08x" % (*sys.version_info[:2], zlib.crc32(os.fsencode(os.path.realpath(sys.executable)))))' 2>/dev/null)
ifeq ($(INTERPRETER),)
$(error "$(PYTHON)" does not run, or is older than 3.11. Name another, as in: make test PYTHON=python3.12)
endif

VENV := $(if $(filter python3,$(PYTHON)),.venv,.venv-$(INTERPRETER))
BIN := $(VENV)/bin
# The stamp names the interpreter, so .venv is rebuilt when `python3` comes to mean another.
READY := $(VENV)/ready-$(INTERPRETER)

.PHONY: demo test lint docs examples wheel paper paper-quick bench

demo: $(READY)
	$(BIN)/python -m experiments.demo

test: $(READY)
	$(BIN)/python -m pytest -n auto --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

examples: $(READY)
	for name in planets reaction_diffusion neurons fitting; do \
		$(BIN)/python -m experiments.examples.$$name || exit; done

wheel: $(READY)
	rm -rf dist
	$(BIN)/python -m build

paper: $(READY)
	$(BIN)/python -m experiments.paper

paper-quick: $(READY)
	$(BIN)/python -m experiments.paper --quick

bench: $(READY)-bench
	$(BIN)/python -m experiments.bench --seed $(SEED)

$(READY): pyproject.toml
	"$(PYTHON)" -m venv --clear $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(READY)-bench: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[dev,bench]'
	touch $@
