PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
PROGRAMS ?= 20000

.PHONY: demo test lint bench fuzz pictures refresh

demo: .venv/fast
	mkdir -p build
	$(BIN)/dppl2pyro examples/posterior_sensitivity.dppl -o build/posterior_sensitivity.py
	$(BIN)/dppl2pyro run examples/posterior_sensitivity.dppl --seed 1

test: .venv/test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal --quiet

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

BENCHMARKS ?= compiler inference filters pyro_models odes stiff sizes samplers large
bench: .venv/bench
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

FUZZED := meaning promises plates random_loops dependence enumeration switches invariance calibration
fuzz: .venv/test
	$(BIN)/python -m pytest --numprocesses 2 --programs $(PROGRAMS) $(FUZZED:%=tests/test_%.py)

pictures: .venv/test
	$(BIN)/dppl2pyro run examples/sensitivities.dppl --plot docs/pictures/sensitivities.png > /dev/null
	$(BIN)/dppl2pyro run examples/random_ode.dppl --seed 1 --plot docs/pictures/random_ode.png
	$(BIN)/dppl2pyro run examples/posterior_sensitivity.dppl --seed 1 --plot docs/pictures/posterior_sensitivity.png

refresh: .venv/test
	$(BIN)/python -m pytest --quiet --refresh tests/test_golden.py tests/test_docs.py -k "golden or generated"

$(BIN)/python:
	$(PYTHON) -m venv .venv

# An empty file for each extra that is installed.
.venv/fast .venv/test .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$(@F)]"
	touch $@
