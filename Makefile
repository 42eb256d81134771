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
DEMO := $(VENV)-demo
GPU := $(VENV)-gpu
PYTEST := $(BIN)/python -m pytest -n auto --dist loadfile

.PHONY: demo test test-all test-exhaustive lint docs examples wheel
.PHONY: paper paper-quick bench arm gpu-check gpu-report cuda-compiler

demo: $(DEMO)/ready-$(INTERPRETER)
	$(DEMO)/bin/python -m experiments.demo

test: $(READY)
	$(PYTEST) -m "not exhaustive"

test-all: $(READY)
	$(PYTEST)

# What `test-all` adds to `test`. EXHAUSTIVE= names some files only.
test-exhaustive: $(READY)
	$(PYTEST) -m exhaustive $(EXHAUSTIVE)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/mkdocs build --strict

examples: $(READY)
	for name in planets reaction_diffusion neurons heart_cells fitting dosing multistart training; do \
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

# Solve in the kernel on an emulated Arm machine. Run it whenever the kernel changes.
arm:
	PYTHON="$(PYTHON)" .ci/arm results/arm

# The CUDA libraries take several GB, so they are installed only where there is a driver.
gpu-check:
	@nvidia-smi --list-gpus || { \
		echo "No NVIDIA GPU was found, so nothing was checked. 'make gpu-report' needs none." >&2; \
		exit 2; }
	$(MAKE) $(GPU)/ready-$(INTERPRETER)
	$(GPU)/bin/python -m experiments.gpu_check

cuda-compiler: $(READY)-cuda
	JAX_PLATFORMS=cpu $(BIN)/python -c 'from experiments.gpu_report.compiler import ptxas; assert ptxas()'

gpu-report: $(READY)-cuda
	JAX_PLATFORMS=cpu $(BIN)/python -m experiments.gpu_report

$(READY): pyproject.toml
	"$(PYTHON)" -m venv --clear $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(DEMO)/ready-$(INTERPRETER): pyproject.toml
	"$(PYTHON)" -m venv --clear $(DEMO)
	$(DEMO)/bin/python -m pip install --quiet --editable '.[plot]'
	touch $@

$(GPU)/ready-$(INTERPRETER): pyproject.toml
	"$(PYTHON)" -m venv --clear $(GPU)
	$(GPU)/bin/python -m pip install --quiet --editable '.[cuda]' 'diffrax>=0.7.2'
	touch $@

# Without the option, pip on Python 3.11 tries to build a heyoka that has no wheel.
$(READY)-bench: $(READY)
	$(BIN)/python -m pip install --quiet --only-binary=heyoka --editable '.[dev,bench]'
	touch $@

# XLA's CUDA compiler, 0.7 GB, which needs no GPU. It must be of JAX's own version.
$(READY)-cuda: $(READY)
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)') && \
	$(BIN)/python -m pip install --quiet diffrax nvidia-cuda-nvcc \
		jax-cuda13-plugin==$$version jax-cuda13-pjrt==$$version
	touch $@
