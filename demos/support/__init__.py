"""What the demos share. None of it is needed to use the package."""
