"""Preconditioners for nonlocal operators."""
