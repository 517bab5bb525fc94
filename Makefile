PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= torch,onnxruntime,cluster,dev
WHEEL_TARGETS ?= linux-x86_64 linux-aarch64 windows-x86_64 macos-x86_64 macos-aarch64
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
DEV_INSTALLED := $(VENV)/.installed-$(EXTRAS)

.PHONY: demo dev lint test test-slow test-gpu test-sanitizers wheels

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
	-$(BIN)/python tests/plugins/fetch_headers.py
	$(BIN)/pytest -m gpu

test-sanitizers: dev
	$(BIN)/pytest -m slow tests/cpu/kernels/test_sanitizers.py

wheels: dev
	for target in $(WHEEL_TARGETS); do VSR_DEPLOY_WHEEL_TARGET=$$target $(BIN)/python -m build --wheel || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(DEV_INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$(EXTRAS)]"
	touch $@
