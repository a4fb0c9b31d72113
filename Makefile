PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs gallery wheel bench clean

demo: $(VENV)/.base
	$(BIN)/jaxepi run sweeps/chickenpox.toml --out results/chickenpox --overwrite
	$(BIN)/jaxepi plot results/chickenpox

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

gallery: $(VENV)/.base
	$(BIN)/python docs/make/gallery.py results

# Builds the wheel, and runs a sweep from it where the checkout cannot stand in for a missing file.
wheel: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m build --wheel --outdir dist
	scratch=$$(mktemp -d) && trap 'rm -rf "$$scratch"' EXIT && \
	$(BIN)/python -m pip install --quiet --no-deps --target "$$scratch/site" dist/*.whl && cd "$$scratch" && \
	export PYTHONPATH="$$scratch/site" && site/bin/jaxepi new vaccine_age > sweep.toml && site/bin/jaxepi run sweep.toml

bench: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf $(VENV) dist results site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# The stem names an extra of pyproject.toml.
$(VENV)/.dev $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
