"""Singular integrals, quadrature and cluster trees, on plain arrays."""
