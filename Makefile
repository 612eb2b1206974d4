# Each target makes .venv if there is none, and installs into it what that target needs.
PYTHON ?= python3
SURVEY ?= auto
OPTIONS ?=
COURSE ?= my-course
VENV := .venv
BIN := $(VENV)/bin
# Two workers with a thread each. The notebooks' tests are long and adjacent, so an idle worker takes some over.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal
# Otherwise every kernel and subprocess of the tests would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: figures test lint pytest coverage docs lab notebooks benchmarks accuracy

figures: $(VENV)/installed-base  # the paper's two figures; SURVEY=2mass downloads its galaxies, and OPTIONS go to the command
	$(BIN)/galdens reproduce --survey $(SURVEY) $(OPTIONS) --overwrite -o output/figures

test: $(VENV)/installed-test  # the checks use one core, so the tests start beside them
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

pytest: $(VENV)/installed-test
	$(PYTEST)

coverage: $(VENV)/installed-test  # the lines and branches that no test reaches; notebooks and subprocesses do not count
	$(PYTEST) --cov --cov-report=term --cov-report=html:output/coverage

docs: $(VENV)/installed-docs  # the manual, in output/site; a warning fails it
	rm -rf output/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . output/site

lab: $(VENV)/installed-base  # your own copy of the course, in COURSE; OPTIONS go to JupyterLab
	$(BIN)/galdens notebooks "$(COURSE)"
	$(BIN)/jupyter lab $(OPTIONS) "$(COURSE)/01_data_model.ipynb"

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
