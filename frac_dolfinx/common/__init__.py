"""Utilities for the whole package: errors, array types, MPI collectives and signal handling."""
