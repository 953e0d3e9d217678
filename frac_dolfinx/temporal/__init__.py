"""Time schemes, their memory and step control. NumPy only, and no communication."""
