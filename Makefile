PYTHON ?= python3
CONDA ?= micromamba
BIN = .venv/bin

.PHONY: demo test lint test-oldest

demo: .venv/core
	$(BIN)/python pretrain.py --overwrite
	$(BIN)/python forecast.py --overwrite

test: .venv/all
	$(BIN)/python test_all.py

lint: .venv/all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/python test_all.py

# The dependencies alone are installed, as pyproject.toml lists them: the code runs from the checkout.
requirements = $(BIN)/python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*$(1), sep='\n')"

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(call requirements,p['dependencies']) > $@.txt
	$(BIN)/python -m pip install --quiet torch==2.13.0 -r $@.txt
	touch $@

.venv/all: .venv/core
	$(call requirements,sum((p['optional-dependencies'][e] for e in ('tables', 'plots', 'holidays', 'dev')), [])) > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	touch $@

# The oldest versions that pyproject.toml states. PyPI's torch 2.5 is gigabytes of CUDA, so it comes from conda-forge.
.venv-oldest/ready: pyproject.toml
	rm -rf .venv-oldest
	$(CONDA) create --yes --quiet --prefix ./.venv-oldest -c conda-forge python=3.11 pytorch-cpu=2.5 numpy=1.26 pip
	.venv-oldest/bin/python -m pip install --quiet 'numpy==1.26.*' 'pandas==2.2.*' 'h5py==3.10.*' 'scipy==1.12.*' 'openpyxl==3.1.*' \
		'pyarrow==15.*' 'babel==2.14.*' 'tzdata==2024.1' 'matplotlib==3.8.*' holidays pytest pytest-xdist hypothesis hatchling editables
	touch $@
