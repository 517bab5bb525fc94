PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= torch,onnxruntime,cluster,dev
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
DEV_INSTALLED := $(VENV)/.installed-$(EXTRAS)

.PHONY: demo dev lint test test-slow test-gpu

demo: $(VENV)/.installed
	mkdir -p demo
	$(BIN)/vsr-deploy upscale samples/city.mp4 demo/city.mp4 --model general --overwrite

dev: $(DEV_INSTALLED)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal --durations 10

test-slow: dev
	$(BIN)/pytest -m "slow and not gpu"

test-gpu: dev
	$(BIN)/pytest -m gpu

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(DEV_INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$(EXTRAS)]"
	touch $@
