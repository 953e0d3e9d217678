"""The nonlocal operators: a function space in, a PETSc matrix out."""
