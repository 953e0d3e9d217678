"""Solve a linear run with constant matrices in a small basis, in place of stepping all dofs."""
