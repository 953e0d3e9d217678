"""Nonlocal operators in space, each assembled on a function space into a PETSc matrix."""
