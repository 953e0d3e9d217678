"""Tabulation and integration of `Convolution` kernels, which are given as Python functions."""
