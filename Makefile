PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test quick lint docs sample

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments demo

test: $(VENV)/.dev
	$(PYTEST)

quick: $(VENV)/.dev
	$(PYTEST) --quick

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
