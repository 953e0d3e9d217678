"""Bounds on the unknown, and the linear solves that keep them."""
