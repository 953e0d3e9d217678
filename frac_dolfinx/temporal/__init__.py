"""Time discretisation: the stored histories, the schemes, and the formulas of error control."""
