name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  official-image:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Build on the official DOLFINx image
        run: docker build --tag frac_dolfinx .
      - name: Run the demo and the tests
        run: docker run --rm --shm-size=1g frac_dolfinx make demo test test-sample test-mpi

  conda:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Run the quick tests
        run: make test-conda CONDA_TESTS="not slow and not ranks"
      - name: Run the tests on several ranks
        run: make test-conda
