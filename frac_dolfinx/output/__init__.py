"""Evaluate expressions of the solution during a run: functionals, point values and fields."""
