"""Linear solves with PETSc's KSP: the choice of method, and checks of the solution's accuracy."""
