"""Kernels that are no powers: sampled, checked, integrated and tabulated."""
