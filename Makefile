PYTHON ?= python3
BIN := .venv/bin
PRETRAINED := .venv/pretrained
EXTRAS_run := formats
EXTRAS_test := test
EXTRAS_dev := dev
EXTRAS_benchmarks := benchmarks
EXTRAS_docs := docs

.PHONY: run test lint notebooks pretrained docs wheel benchmarks
.PRECIOUS: .venv/installed-%

# make run ARGS="data=nhefs estimator=rcl_stratified"
run: .venv/installed-run
	$(BIN)/python train.py $(ARGS)

test: .venv/installed-test .venv/optuna/installed
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev $(PRETRAINED)/installed
	PYTHONPATH="$(CURDIR)/$(PRETRAINED)" $(BIN)/python -m pytest -m notebook tests/test_notebooks.py

# Downloads one real encoder for text and one for images, and tests them.
pretrained: .venv/installed-dev $(PRETRAINED)/installed
	PYTHONPATH="$(CURDIR)/$(PRETRAINED)" $(BIN)/python -m pytest -m pretrained tests/inputs

# Builds the manual into site/; open site/index.html.
docs: .venv/installed-docs
	$(BIN)/python -m mkdocs build --strict

# Builds the sdist, and the wheel from it.
wheel: .venv/installed-dev
	$(BIN)/python -m build

# make benchmarks ARGS="compare --data acic"
benchmarks: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[$(EXTRAS_$*)]"
	touch $@

# Hydra's sweeper needs Optuna 2, and doubleml a newer one. So it gets a folder that only its test sees.
.venv/optuna/installed: constraints.txt .venv/installed-test
	rm -rf .venv/optuna
	$(BIN)/python -m pip install --quiet --no-deps --target .venv/optuna -c constraints.txt \
	  hydra-optuna-sweeper optuna==2.10.1 cmaes==0.13.1
	touch $@

# torchmetrics imports transformers wherever it finds it, which slows every process. So it gets a
# folder of its own, which only the notebooks and the encoders' tests see. pip's --target would
# fetch a second torch, so a dry run first lists the packages that the environment lacks.
$(PRETRAINED)/installed: constraints.txt | .venv/installed-dev
	rm -rf $(PRETRAINED) && mkdir $(PRETRAINED)
	$(BIN)/python -m pip install --quiet -c constraints.txt --dry-run --report $(PRETRAINED)/lacking.json \
	  sentence-transformers datasets
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --target $(PRETRAINED) \
	  $$($(BIN)/python -c 'import json, sys; print(*("{name}=={version}".format(**p["metadata"]) for p in json.load(sys.stdin.buffer)["install"]))' \
	  < $(PRETRAINED)/lacking.json)
	touch $@
