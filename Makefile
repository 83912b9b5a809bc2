PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip's arguments for torch when the environment is made. This is the version that the tests ran on.
TORCH ?= torch==2.13.0
STUDY ?= outputs/study-$(shell date +%Y-%m-%d-%H-%M-%S)
STUDY := $(STUDY)

.PHONY: run test lint release-check bench figures figures-quick

run: $(VENV)/.installed
	$(BIN)/zosga $(ARGS)

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/api_reference.py --check

release-check:
	.ci/release-check

bench: $(VENV)/.installed
	$(BIN)/python scripts/benchmark_run.py $(ARGS)
	$(BIN)/python scripts/benchmark_classes.py
	$(BIN)/python scripts/benchmark_wmmse.py $(ARGS)
	$(BIN)/python scripts/benchmark_family.py
	$(BIN)/python scripts/benchmark_release.py
	$(BIN)/python scripts/benchmark_power.py
	$(BIN)/python scripts/benchmark_gpu.py
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python scripts/benchmark_solvers.py
	$(BIN)/python scripts/benchmark_constraints.py

figures: $(VENV)/.installed
	for figure in fig3a fig3b fig3c fig4 fig6b; do \
	  $(BIN)/zosga +experiment=$$figure hydra.sweep.dir="$(STUDY)/$$figure" $(ARGS) || exit; \
	done
	$(BIN)/python scripts/reproduce.py "$(STUDY)"

figures-quick:
	$(MAKE) figures STUDY="$(STUDY)" ARGS="simulations=128 steps=5000 $(ARGS)"

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(TORCH) -e ".[test]"
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -e ".[dev]"
	touch $@
