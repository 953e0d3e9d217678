"""Helpers for DOLFINx spaces and functions: dofs, fields, and changes in the user's data."""
