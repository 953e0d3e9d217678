"""Sample the functions of t and of u that F spells out, to find their peaks and edges."""
