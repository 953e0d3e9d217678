"""Thin layers over PETSc that the operators and the solvers share."""
