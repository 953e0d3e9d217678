BIN := .venv/bin
READY := .venv/ready
CONDA ?= $(firstword $(shell command -v micromamba || command -v mamba) conda)

# Open MPI refuses to run as root, as in a container, unless it is told to.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
# Without cached bytecode, each of the many processes that the tests start takes 3 s longer.
unexport PYTHONDONTWRITEBYTECODE

PYTEST := $(BIN)/python -m pytest
# Tests that start ranks never run under pytest-xdist: a rank that shares its core stalls the others.
ON_ALL_CORES := OMP_NUM_THREADS=1 $(PYTEST) -n auto --maxprocesses 8 --dist worksteal
ON_COMPLEX := NUMBA_CACHE_DIR=$(CURDIR)/build/complex/numba REAL_PYTHON=$(CURDIR)/$(BIN)/python \
	OMP_NUM_THREADS=1 build/complex/bin/python

.PHONY: demo test test-sample test-mpi test-conda test-lowest test-complex test-all durations lint \
	docs pictures benchmarks

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/python demos/time_space_fractional.py

test: $(READY)
	$(ON_ALL_CORES) -m "not slow and not ranks"

test-sample: $(READY)
	$(ON_ALL_CORES) -m "slow and sample and not ranks"

test-mpi: $(READY)
	$(PYTEST) -m "ranks and sample"

# make test-conda CONDA_TESTS=ranks runs every demo, and all other tests that start ranks.
CONDA_TESTS ?= conda
test-conda: build/conda/ready
	NUMBA_CACHE_DIR=$(CURDIR)/build/conda/numba $(CONDA) run --prefix $(CURDIR)/build/conda \
		python -m pytest -m "$(CONDA_TESTS)"

test-lowest: build/lowest/ready
	PYTHONPATH=$(CURDIR)/build/lowest NUMBA_CACHE_DIR=$(CURDIR)/build/lowest/numba-cache \
		$(PYTEST) -m lowest -p no:cacheprovider

test-complex: build/complex/ready
	$(ON_COMPLEX) -m pytest -n auto --maxprocesses 8 -m "not ranks"
	$(ON_COMPLEX) -m pytest -m "ranks and sample"

test-all: $(READY) build/complex/ready
	$(ON_ALL_CORES) -m "not ranks"
	$(PYTEST) -m ranks -k "not (communicate and (sample or libraries))"
	$(ON_COMPLEX) -m pytest

# Numba's loops are compiled beforehand, and forms are not, so that each test pays for its own.
durations: $(READY)
	$(PYTEST) tests/numerics/test_compilation.py
	rm -rf build/forms
	XDG_CACHE_HOME=$(CURDIR)/build/forms $(ON_ALL_CORES) -m "not ranks" --record-durations

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: .venv/docs-ready
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs build/docs

pictures: $(READY) build/complex/ready
	$(BIN)/python scripts/make_pictures.py
	$(ON_COMPLEX) scripts/make_pictures.py docs/how-to/complex.md demos/complex/*.py

benchmarks: $(READY) build/complex/ready
	$(BIN)/python benchmarks/run.py

$(READY): pyproject.toml scripts/make_venv.sh
	sh scripts/make_venv.sh
	touch $@

.venv/docs-ready: $(READY)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@

build/conda/ready: environment.yml pyproject.toml
	rm -rf $(@D)
	$(CONDA) env create --yes --quiet --prefix $(CURDIR)/$(@D) --file environment.yml
	touch $@

build/complex/ready: pyproject.toml | $(READY)
	$(BIN)/python -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".[complex-wheels,test]"
	touch $@

build/lowest/ready: pyproject.toml scripts/lowest_versions.py | $(READY)
	rm -rf $(@D)
	$(BIN)/python -m pip install --quiet --no-compile --target $(@D) \
		$$($(BIN)/python scripts/lowest_versions.py)
	touch $@
