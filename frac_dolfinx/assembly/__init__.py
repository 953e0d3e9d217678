"""An equation's matrices, loads and conditions, kept up to date with its data."""
