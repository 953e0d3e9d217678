"""Restart files. docs/reference/restart-files.md describes the format."""
