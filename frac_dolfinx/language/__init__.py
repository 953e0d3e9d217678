"""The operators Dt, Jt and A(u, v) in UFL, and the symbolic splitting of a residual."""
