"""Solve a sum of matrices, loads and nonlinear terms under Dirichlet conditions."""
