"""Sample the explicit functions of t and of u in F, to find features that a step could skip.

A scan is such a sampling on a grid. It finds peaks, and edges, which are steep rises or falls.
"""
