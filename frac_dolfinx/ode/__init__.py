"""Small dense systems of fractional ordinary differential equations, solved by Radau IIA."""
