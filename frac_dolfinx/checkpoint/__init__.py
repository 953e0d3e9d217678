"""Restart files. docs/how-to/restart.md describes the format."""
