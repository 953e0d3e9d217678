"""Gradients by the adjoint: of a run on fixed steps, and of an equation without time."""
