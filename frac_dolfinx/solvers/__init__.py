"""Solve the algebraic system of one time step, of a stationary problem or of an eigenproblem."""
