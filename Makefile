# Each target makes .venv if there is none, and installs into it what that target needs.
PYTHON ?= python3
SURVEY ?= auto
OPTIONS ?=
VENV := .venv
BIN := $(VENV)/bin

.PHONY: figures test coverage docs lab notebooks benchmarks accuracy

figures: $(VENV)/installed-base  # the paper's two figures; SURVEY=2mass downloads its galaxies, and OPTIONS go to the command
	$(BIN)/galdens reproduce --survey $(SURVEY) $(OPTIONS) --overwrite -o output/figures

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -n 2

coverage: $(VENV)/installed-test  # the lines and branches that no test reaches; notebooks and subprocesses do not count
	$(BIN)/pytest -n 2 --cov --cov-report=term --cov-report=html:output/coverage

docs: $(VENV)/installed-docs  # the manual, in output/site; a warning fails it
	rm -rf output/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . output/site

lab: $(VENV)/installed-base
	$(BIN)/jupyter lab notebooks/01_data_model.ipynb

notebooks: $(VENV)/installed-base  # refresh the outputs stored in notebooks/
	$(BIN)/python -m galdens.course.refresh

benchmarks: $(VENV)/installed-benchmark
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.samplers

accuracy: $(VENV)/installed-test
	$(BIN)/python -m benchmarks.accuracy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@ $(VENV)/installed-base $(if $(filter test,$*),$(VENV)/installed-docs)
