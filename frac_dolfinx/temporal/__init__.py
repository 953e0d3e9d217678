"""The memory of the time operators, the schemes, and the formulas of error control."""
