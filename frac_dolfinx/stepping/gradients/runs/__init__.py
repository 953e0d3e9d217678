"""The way back through the steps of a run."""
