"""Linear solves: the choice of method, preconditioners, and the checks on them."""
