"""Nonlinear solves, by damped Newton iteration or by PETSc's SNES."""
