"""Dt, Jt and nonlocal terms, and how a residual is taken apart. UFL only."""
