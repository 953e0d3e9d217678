"""What UFL does not say of an expression: its linearity, its factors, its rule and its slope."""
