"""Integrals of a radial kernel over facets and supports, in 2D and 3D."""
