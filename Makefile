PYTHON ?= python3
VENV ?= .venv
OLDEST_PYTHON ?= python3.10
OLDEST_VENV ?= .venv-oldest
BIN = $(VENV)/bin
PYTEST = -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test quick oldest lint docs sample

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

quick: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) --quick

oldest: $(OLDEST_VENV)/.test
	OMP_NUM_THREADS=1 $(OLDEST_VENV)/bin/python $(PYTEST) --quick

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/python docs/gather.py
	$(BIN)/zensical build --clean --strict

sample: $(VENV)/.dev
	$(BIN)/python tests/store_sample.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra. torchvision runs only beside its own release of torch, so both are
# pinned.
$(VENV)/.experiments $(VENV)/.dev: $(VENV)/.%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@

$(OLDEST_VENV)/bin/python:
	$(OLDEST_PYTHON) -m venv $(OLDEST_VENV)

$(OLDEST_VENV)/.test: setup.cfg constraints-oldest.txt | $(OLDEST_VENV)/bin/python
	$(OLDEST_VENV)/bin/python -m pip install --quiet \
		--constraint constraints-oldest.txt --editable ".[test]"
	touch $@
