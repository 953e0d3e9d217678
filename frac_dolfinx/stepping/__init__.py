"""The stepper, with its clock and its state."""
