"""The terms that are no fixed matrix or load: nonlinear ones, and those with sampled operands."""
