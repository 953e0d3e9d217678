"""Runs under a tolerance."""
