"""The integral fractional Laplacian."""
