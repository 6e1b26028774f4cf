PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
QUICK_TESTS := tests/dsp tests/datasets/test_layouts.py tests/inputs/test_display.py \
	tests/methods/test_contract.py tests/methods/test_precision_and_rates.py tests/model/test_joint.py \
	tests/pipeline/test_cli.py tests/pipeline/test_fit.py tests/report tests/released \
	tests/evaluation/test_evaluate.py tests/evaluation/test_measure.py tests/evaluation/test_networks.py

.PHONY: demo docs test test-lowest

demo: .venv/demo.ready
	$(BIN)/rppg-torch demo

test: .venv/test.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The manual, as build/docs/html/index.html. Any warning fails the build.
docs: .venv/docs.ready
	rm -rf build/docs
	$(BIN)/sphinx-build -M html . build/docs -c docs --fail-on-warning --quiet

# Every dependency at its lower bound in pyproject.toml. Those releases need Python 3.11.
test-lowest: $(LOWEST)/ready
	$(LOWEST)/bin/rppg-torch demo --out $(LOWEST)/demo
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n auto --maxprocesses 4 --disable-warnings $(QUICK_TESTS)

$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | sed 's/"//g; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install -c $(LOWEST)/pins.txt -e ".[datasets,live]" \
		hypothesis pytest pytest-xdist scikit-learn
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo.ready: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/test.ready: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/demo.ready

.venv/docs.ready: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[docs]"
	touch $@
