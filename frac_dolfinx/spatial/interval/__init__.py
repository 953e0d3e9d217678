"""The entries of any fractional derivative in 1D."""
