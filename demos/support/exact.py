"""Fractional derivatives of powers, for manufactured solutions."""

import math

import numpy as np
from scipy.special import beta, rgamma

import ufl
from dolfinx import fem

BUMP = {2: 1, 3: -2, 4: 1}
"""x² (1 - x)², as {power: coefficient}. It is the same in 1 - x."""


def derivative(powers, order, x):
    """Return the derivative of Σ c x^p from 0; a negative order gives the integral."""
    return sum(
        c * math.gamma(p + 1) * float(rgamma(p + 1 - order)) * x ** (p - order)
        for p, c in powers.items()
    )


def riesz(powers, order, x, ends=(0, 1)):
    """Return the Riesz derivative of a function that has these powers from both ends."""
    both = derivative(powers, order, abs(x - ends[0])) + derivative(powers, order, abs(ends[1] - x))
    return both / (-2 * math.cos(math.pi * order / 2))


def exact_load(second_antiderivative, v):
    """Return the form (f, v) for P1 test functions in 1D, without error however singular f is.

    Two integrations by parts leave only the values of f's second antiderivative at the nodes.
    """
    nodal = fem.Function(v.ufl_function_space())
    nodal.interpolate(lambda x: second_antiderivative(x[0]))
    return -nodal.dx(0) * v.dx(0) * ufl.dx


def riesz_load(powers, order, v, ends=(0, 1)):
    """Return the form (R^order w, v), for w as in `riesz`."""
    return exact_load(lambda x: -riesz(powers, order - 2, x, ends), v)


def ball_solution(x, s):
    """Return (1 - |x|²)^(s + 1) and its fractional Laplacian in the unit ball (Dyda 2012)."""
    dim, square = len(x), ufl.dot(x, x)
    factor = 4**s * math.gamma(s + 2) * math.gamma(s + dim / 2) / math.gamma(dim / 2)
    return ufl.max_value(1 - square, 0) ** (s + 1), factor * (1 - (1 + 2 * s / dim) * square)


def integral(integrand):
    """Return the value of a scalar form over all ranks."""
    form = fem.form(integrand)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def ball_energy_error(u, s):
    """Return the energy error of a solution of (-Δ)^s u = 1 in the unit ball."""
    dim = u.function_space.mesh.topology.dim
    total = np.pi ** (dim / 2) * math.gamma(dim / 2)
    total /= 4**s * math.gamma(dim / 2 + s) * math.gamma(dim / 2 + s + 1)
    return math.sqrt(total - integral(u * ufl.dx))


def bump_energy_error(R, order, u):
    """Return a function that maps c to -(R e, e), for e = u - c x² (1 - x)² and the present u."""
    cross = fem.form(riesz_load(BUMP, order, u))
    # ∫ x^p x² (1 - x)² dx is a Beta function.
    of_bump = sum(derivative({p: c}, order, 1.0) * beta(p - order + 3, 3) for p, c in BUMP.items())
    of_bump /= math.cos(math.pi * order / 2)
    return lambda c: -R.energy(u) + 2 * c * integral(cross) + c**2 * of_bump
