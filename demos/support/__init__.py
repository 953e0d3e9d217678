"""What the paper_*.py demos and the tests share. None of it is needed to use the package."""
