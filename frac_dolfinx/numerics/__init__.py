"""Numba compilation, and numerical tools that do not depend on a mesh."""
