"""The formulas of error control: local errors, their corrections, and the next step."""
