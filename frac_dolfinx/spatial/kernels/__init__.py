"""Sampling, checking, integration and tabulation of kernels that are not power laws."""
