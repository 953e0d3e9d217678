"""The Riesz and the Riemann-Liouville derivatives."""
