BIN := .venv/bin
READY := .venv/ready

# Open MPI refuses to run as root, as in a container, unless it is told to.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

.PHONY: demo test test-all lint benchmarks

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/python demos/time_space_fractional.py

# Tests that start ranks run alone: a rank that shares its core holds up all the others.
IN_PARALLEL := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal

test: $(READY)
	$(IN_PARALLEL) -m "not slow and not ranks"
	$(BIN)/python -m pytest -m "not slow and ranks"

test-all: test
	$(IN_PARALLEL) -m "slow and not ranks"
	$(BIN)/python -m pytest -m "slow and ranks"

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

benchmarks: $(READY)
	$(BIN)/python benchmarks/run.py

$(READY): pyproject.toml scripts/make_venv.sh
	sh scripts/make_venv.sh
	touch $@
