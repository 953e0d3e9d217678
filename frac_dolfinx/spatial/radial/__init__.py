"""Operators with a radial kernel: `FractionalLaplacian` and `NonlocalDiffusion`."""
