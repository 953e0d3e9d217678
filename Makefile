BIN := .venv/bin
READY := .venv/ready

# Open MPI refuses to run as root, as in a container, unless it is told to.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

.PHONY: demo test lint benchmarks

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/python demos/time_space_fractional.py

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

benchmarks: $(READY)
	$(BIN)/python benchmarks/run.py

$(READY): pyproject.toml scripts/make_venv.sh
	sh scripts/make_venv.sh
	touch $@
