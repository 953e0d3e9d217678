"""Refine a mesh until the solution of a stationary problem meets a tolerance."""
