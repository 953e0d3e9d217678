"""Restart files. docs/restart.md describes the format."""
