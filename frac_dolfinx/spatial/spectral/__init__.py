"""The spectral fractional Laplacian."""
