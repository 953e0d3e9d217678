"""The state of a time-dependent run, and the solution of one time step."""
