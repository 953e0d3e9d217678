"""Integrals of a radial kernel over facets and basis function supports, in 2D and 3D."""
