"""Gradients by the discrete adjoint method, for fixed-step runs and for stationary problems."""
