"""Analysis of UFL expressions: linearity, constant factors, quadrature rules and derivatives."""
