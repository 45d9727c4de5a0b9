PYTHON ?= python3
BIN := .venv/bin

NEWEST := .venv-newest
PYTEST := -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-medium test-newest test-slow lint docs bench bench-gpu

demo: .venv/.core
	$(BIN)/jaxepi demo

test: .venv/.dev
	$(BIN)/python $(PYTEST)

test-medium: .venv/.dev
	$(BIN)/python $(PYTEST) -m 'medium and not slow'

test-newest: $(NEWEST)/.dev
	$(NEWEST)/bin/python $(PYTEST)

test-slow: .venv/.dev
	$(BIN)/python $(PYTEST) -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/python docs/_snippets.py $(PAGES)
	$(BIN)/mkdocs build --strict

bench: $(NEWEST)/.dev .venv-pypomp/bin/python
	$(NEWEST)/bin/python -m pip install --quiet -e '.[bench]'
	for script in core gradients compiling patches surveillance ages filters stochastic kikwit r0 rt reading; do $(NEWEST)/bin/python examples/benchmarks/$$script.py || exit; done
	$(NEWEST)/bin/python examples/benchmarks/particles.py --data=$(JAXEPI_TEST_DATA)/measles --pypomp=.venv-pypomp/bin/python

# Any Python with jaxepi and JAX's build for the GPU will do: make bench-gpu GPU_PYTHON=python
bench-gpu: $(if $(GPU_PYTHON),,.venv/.core)
	$(or $(GPU_PYTHON),$(BIN)/python) examples/benchmarks/gpu.py

.venv-pypomp/bin/python: | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m venv .venv-pypomp
	$@ -m pip install --quiet pypomp

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@

$(NEWEST)/bin/python:
	python3.13 -m venv $(NEWEST) 2>/dev/null || \
		micromamba create --quiet --yes --prefix $(CURDIR)/$(NEWEST) -c conda-forge python=3.13 pip

$(NEWEST)/.dev: pyproject.toml | $(NEWEST)/bin/python
	$(NEWEST)/bin/python -m pip install --quiet --upgrade -e '.[dev]' jax pandas arviz
	touch $@
