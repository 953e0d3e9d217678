"""The time schemes, one in each file."""
