# DOLFINx as its makers build it, with this package beside it: conda env create -f environment.yml
name: frac_dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - openmpi
  - c-compiler
  - matplotlib-base
  - numba
  - psutil
  - scipy
  - threadpoolctl
  - tqdm
  - pip
  - pip:
      - --editable .[test]
