PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint

demo: .venv/core
	$(BIN)/python pretrain.py --overwrite
	$(BIN)/python forecast.py --overwrite

test: .venv/all
	$(BIN)/python test_all.py

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The dependencies alone are installed, as pyproject.toml lists them: the code runs from the checkout.
requirements = $(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*$(1), sep='\n')"

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(call requirements,p['dependencies']) > $@.txt
	$(BIN)/python -m pip install --quiet torch==2.13.0 -r $@.txt
	touch $@

.venv/all: .venv/core
	$(call requirements,sum((p['optional-dependencies'][e] for e in ('tables', 'plots', 'dev')), [])) > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	touch $@
