"""Problems whose gradients are held against differences of plain runs."""

import functools
from dataclasses import dataclass, field

import numpy as np
from problems import COMM, interval, lagrange, mixed, square

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

GRADED = frac.graded_times(1, 90, 2.5)
SHORT = frac.graded_times(0.8, 12, 2)


def function(V, formula):
    f = fem.Function(V)
    f.interpolate(formula)
    return f


def values(item):
    return item.value if isinstance(item, fem.Constant) else item.x.array


def total(J):
    return COMM.allreduce(fem.assemble_scalar(J))


def paired(gradient, direction):
    if not isinstance(gradient, fem.Function):
        return float(np.sum(gradient * direction))
    owned = gradient.x.index_map.size_local * gradient.x.block_size
    return COMM.allreduce(gradient.x.array[:owned] @ direction[:owned])


def direction_for(item):
    """Return a change that is rough, and the same on every partition."""
    if isinstance(item, fem.Constant):
        return np.cos(np.arange(item.value.size)).reshape(item.value.shape)
    result = fem.Function(item.function_space)
    V = item.function_space
    for k, part in enumerate(result.split() if V.ufl_element().is_mixed else [result]):
        rows = np.arange(part.function_space.value_size)[:, None] + k
        part.interpolate(lambda x, rows=rows: 0.3 + np.sin(rows + 17 * x[0] + 29 * x[1]))
    return result.x.array


@dataclass
class Case:
    """Without `times` it is an equation without time."""

    F: object
    u: fem.Function
    t: fem.Constant
    J: object
    controls: list
    times: object = field(default_factory=lambda: SHORT)
    observed: object = None
    options: dict = field(default_factory=dict)

    def stepper(self):
        return frac.TimeStepper(self.F, self.u, self.t, **self.options)

    def gradient(self):
        if self.times is None:
            return frac.gradient(self.J, self.controls, self.F, self.u, **self.options)
        return self.fitted.gradient(self.J, self.controls, self.times, observed=self.observed)

    @functools.cached_property
    def fitted(self):
        return self.stepper()

    @functools.cached_property
    def compiled(self):
        return fem.form(self.J)

    def value(self):
        """Return J from a plain run."""
        if self.times is None:
            frac.solve(self.F, self.u, **self.options)
            return total(self.compiled)
        observed = self.times[-1:] if self.observed is None else self.observed
        start, now = self.u.x.array.copy(), float(self.t.value)
        if now in observed:
            self.options.get("on_time", lambda _: None)(now)
        steps = self.stepper().steps(self.times)
        value = sum(total(self.compiled) for time in steps if time in observed)
        self.u.x.array[:], self.t.value = start, now
        return value

    def moved(self, item, change):
        old = values(item).copy()
        values(item)[...] += change
        value = self.value()
        values(item)[...] = old
        return value


def start(V):
    u = fem.Function(V)
    x = ufl.SpatialCoordinate(V.mesh)
    for k, part in enumerate(u.split() if V.ufl_element().is_mixed else [u]):
        rows = np.arange(part.function_space.value_size)[:, None] + k
        part.interpolate(lambda y, rows=rows: 0.6 + 0.3 * np.sin(rows + 3 * y[0] + y[1]))
    return u, ufl.TestFunction(V), fem.Constant(V.mesh, 0.0), x


def constants(V, *numbers):
    return [fem.Constant(V.mesh, np.array(number, dtype=float)) for number in numbers]


def coefficient(V):
    return function(lagrange(V.mesh), lambda x: 0.5 + 0.3 * x[0] + 0.1 * x[1])


def zero(V):
    return {"bcs": [frac.zero_boundary(V)]}


def subdiffusion(times=GRADED, **options):
    """Long enough for the memory to be folded several times."""
    V = square(4)
    u, v, t, x = start(V)
    (a, c, wind), k, f = constants(V, 0.6, 0.7, [0.5, -0.3]), coefficient(V), coefficient(V)
    F = (frac.Dt(u, a) + c * u + dot(wind, grad(u)) - t**a * f) * v * dx
    F += k * inner(grad(u), grad(v)) * dx
    J = ((u - x[0] * t) ** 2 + c * k**2) * dx
    return Case(F, u, t, J, [a, c, wind, k, f, u], times, times[::9], zero(V) | options)


def in_time(term, orders=(0.6,), times=SHORT, velocity=False, **options):
    """Return a case on the interval with these time operators, of u, t, x, c and the orders."""
    V = interval(6)
    u, v, t, x = start(V)
    c, *orders = constants(V, 0.7, *orders)
    F = (term(u, t, x[0], c, *orders) - c * x[0]) * v * dx + 0.1 * u.dx(0) * v.dx(0) * dx
    controls = [c, *orders, u]
    if velocity:
        controls.append(options.setdefault("velocity", coefficient(V)))
    left = fem.locate_dofs_geometrical(V, lambda y: y[0] < 1e-9)
    options["bcs"] = [fem.dirichletbc(0.4, left, V)]
    return Case(F, u, t, (1 + t) * u**3 * dx, controls, times, times[::4], options)


def prony(age):
    return np.exp(-age) + age**-0.3


def order_field(term):
    V = interval(6)
    u, v, t, _ = start(V)
    a, (c,) = coefficient(V), constants(V, 0.1)
    F = term(u, v, a + c * t) * dx + 0.1 * u.dx(0) * v.dx(0) * dx
    return Case(F, u, t, u**2 * dx, [a, c, u], frac.graded_times(1, 40, 2))


def in_space(build, cells, dim=1, nonlinear=False, has_time=True):
    """Return a case with a nonlocal operator, on which controls act in every way."""
    V = interval(cells) if dim == 1 else square(cells)
    u, v, t, x = start(V)
    A, (a, c), k, g = build(V), constants(V, 0.7, 0.3), coefficient(V), fem.Function(V)
    sign = -1 if isinstance(A, frac.Riesz) else 1
    F = ((frac.Dt(u, a) if has_time else u) - k) * v * dx + sign * c**2 * A(u, v)
    if nonlinear:
        F += k * A(c * u**2 + (frac.Dt(u**3, 0.3) / 20 if has_time else 0), v)
    bump = 16 * x[0] * (1 - x[0]) * (x[1] * (1 - x[1]) if dim == 2 else 0.25)
    g.interpolate(fem.Expression(bump, V.element.interpolation_points))
    u.x.array[:] = g.x.array
    controls = [c, k, a, u] if has_time else [c, k]
    times = SHORT[: 4 if cells > 1000 else None] if has_time else None
    return Case(F, u, t, x[0] * u**2 * dx, controls, times, None, zero(V))


def known_operand():
    V = interval(8)
    u, v, t, x = start(V)
    A, (c,), g = frac.MatrixOperator(V, skew(V)), constants(V, 0.3), coefficient(V)
    F = frac.Dt(u, 0.5) * v * dx + A(u, v) + c * t * A(g, v)
    return Case(F, u, t, x[0] * u**2 * dx, [c, g])


def skew(V):
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrix = fem.petsc.assemble_matrix(fem.form((w.dx(0) * (v + v.dx(0)) + w * v) * dx))
    matrix.assemble()
    return matrix


def coupled(cells=10):
    """One-sided operators between two fields, and a control of which F takes components."""
    W = mixed(interval(cells).mesh, ("Lagrange", 1), ("Lagrange", 1))
    w, z, t, _ = start(W)
    (p, q), (y, s), (a,) = ufl.split(w), ufl.split(z), constants(W, 0.8)
    rates = start(W)[0]
    A = frac.RiemannLiouville(W.sub(0).collapse()[0], 1.6)
    F = (frac.Dt(p, a) + rates.sub(0) * p * q) * y * dx + (frac.Dt(q) - rates[1] * p) * s * dx
    F += -0.1 * A(p, y) - 0.1 * A(q, s) + 0.02 * A(p, s)
    bcs = [frac.zero_boundary(W.sub(k)) for k in range(2)]
    return Case(F, w, t, w.sub(0) * q * dx, [a, rates, w], SHORT[:5], options={"bcs": bcs})


def stokes(has_time=True):
    """The pressure has a free constant."""
    W = mixed(square(3).mesh, ("Lagrange", 2, 2), ("Lagrange", 1))
    w, z, t, x = start(W)
    (u, p), (v, q), (a,), k = ufl.split(w), ufl.split(z), constants(W, 0.7), coefficient(W)
    inertia = frac.Dt(u, a) if has_time else a * u
    F = inner(inertia + grad(u) * u - ufl.as_vector([x[1] ** 2, k]), v) * dx
    F += (k * inner(grad(u), grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
    J, controls = (100 * u[0] * x[1] + p * x[0]) * dx, [a, k, w] if has_time else [a, k]
    return Case(F, w, t, J, controls, SHORT if has_time else None, None, zero(W.sub(0)))


def on_facets():
    msh = mesh.create_unit_square(COMM, 3, 3, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(msh, ("DG", 1))
    u, v, t, _ = start(V)
    (a, c), k = constants(V, 0.5, 0.8), coefficient(V)
    F = (frac.Dt(u, a) + k * u) * v * dx + frac.Dt(k * u**2, a) * v * ufl.ds
    F += ufl.jump(frac.Jt(ufl.exp(c * u), 0.5)) * ufl.jump(v) * ufl.dS
    F += c * ufl.avg(k) * ufl.jump(u) * ufl.jump(v) * ufl.dS
    J = u**2 * ufl.ds + c * ufl.jump(u) ** 2 * ufl.dS
    return Case(F, u, t, J, [a, c, k, u], frac.graded_times(1, 30, 2))


def measured():
    """`on_time` sets a coefficient, a source, a Dirichlet value and the data of J."""
    V = interval(6)
    u, v, t, _ = start(V)
    (a, c, rate, end), source, data = constants(V, 0.6, 0.7, 0, 0), fem.Function(V), fem.Function(V)

    def on_time(time):
        rate.value, end.value = 1 + time, np.sin(time)
        source.interpolate(lambda x: x[0] + np.floor(4 * time))
        data.interpolate(lambda x: x[0] * time)

    F = (frac.Dt(u + c * rate * u**2, a) - c * source) * v * dx + rate * c * u.dx(0) * v.dx(0) * dx
    left = fem.locate_dofs_geometrical(V, lambda y: y[0] < 1e-9)
    options = {"on_time": on_time, "bcs": [fem.dirichletbc(end, left, V)]}
    return Case(F, u, t, (u - data) ** 2 * dx, [a, c, u], SHORT, SHORT, options)


def moving_end():
    """`on_time` knows nothing of the start, and the stiffness follows the time."""
    V = interval(6)
    u, v, t, x = start(V)
    k, end, times = coefficient(V), fem.Function(V), np.linspace(0, 1, 21)
    ends = {time: np.sin(time) for time in times[1:]}
    F = (frac.Dt(u, 0.5) - ufl.sin(k * t)) * v * dx + (k + t * x[0]) * u.dx(0) * v.dx(0) * dx
    left = fem.locate_dofs_geometrical(V, lambda y: y[0] < 1e-9)
    options = {"on_time": lambda s: end.x.array.fill(ends[s]), "bcs": [fem.dirichletbc(end, left)]}
    return Case(F, u, t, u**2 * dx, [k, u], times, None, options)


Dt, Jt, Convolution, case = frac.Dt, frac.Jt, frac.Convolution, functools.partial
OPERATORS = {
    "dense": frac.FractionalLaplacian,
    "hierarchical": case(frac.FractionalLaplacian, format="hierarchical"),
    "sparse": case(frac.FractionalLaplacian, horizon=0.3),
    "spectral": lambda V, s: frac.SpectralLaplacian(V, s, **zero(V)),
    "one-sided": lambda V, s: frac.RiemannLiouville(V, s),
    "tempered": lambda V, s: frac.RiemannLiouville(V, s, side="right", tempering=2),
    "Riesz": lambda V, s: frac.Riesz(V, s),
}
CASES = {
    "subdiffusion": subdiffusion,
    "nonlinear operand": case(in_time, lambda u, t, x, c, a: Dt(c * u**3 + u, a) + u**2),
    "L1": case(subdiffusion, scheme=frac.L1()),
    "degree 4": case(subdiffusion, scheme=frac.BackwardInterpolation(4)),
    "exact memory": case(subdiffusion, history_tol=0),
    "even steps": case(subdiffusion, np.linspace(0, 1, 73)),
    "whole order": case(in_time, lambda u, t, x, c: Dt(c * u) + u**2, (), GRADED),
    "wave": case(in_time, lambda u, t, x, c: Dt(u, 2) + c * Dt(u), (), GRADED, velocity=True),
    "order above 1": case(
        in_time, lambda u, t, x, c, a, b: Dt(u, a) + Dt(u, b) * u, (1.6, 0.3), GRADED, velocity=True
    ),
    "L1 above 1": case(
        in_time,
        lambda u, t, x, c, a: Dt(u, a) + Jt(u, 0.4),
        (1.3,),
        velocity=True,
        scheme=frac.L1(),
    ),
    "operand above 1": case(
        in_time,
        lambda u, t, x, c, a: Dt(u + c * u**3 + c * u * ufl.max_value(t, 0), a),
        (1.4,),
        velocity=True,
    ),
    "operand with a rate": case(
        in_time, lambda u, t, x, c, a: Dt(Dt(u) + c * Dt(u) ** 3, a) + u, velocity=True
    ),
    "integrals": case(
        in_time, lambda u, t, x, c, a: Dt(u, a) + c * Jt(u, 0.4) + Jt(u**2, 1.5), times=GRADED
    ),
    "orders of integrals": case(
        in_time,
        lambda u, t, x, c, a, b: Dt(u) + Jt(u, a) + Jt(u**2, b) + Dt(Jt(u, 1 - c)),
        (0.4, 1.5),
        GRADED,
    ),
    "orders of tempered integrals": case(
        in_time,
        lambda u, t, x, c, a, b: Dt(u) + Jt(u, a, tempering=2) + Jt(u, b, tempering=1),
        (0.4, 1.5),
    ),
    "convolutions": case(
        in_time,
        lambda u, t, x, c: Convolution(Dt(u), prony) + Convolution(ufl.sin(c * u), prony),
        (),
        GRADED,
    ),
    "kernel that oscillates": case(
        in_time, lambda u, t, x, c: Dt(u) + Convolution(u, lambda age: np.cos(50 * age)), (), GRADED
    ),
    "nested": case(
        in_time, lambda u, t, x, c, a, b: Dt(Dt(u, a), b) + Dt(Jt(u, 1) * u, b), (0.4, 0.3), GRADED
    ),
    "Riemann-Liouville": case(in_time, lambda u, t, x, c, a: Dt(u) + Dt(Jt(c * u, 0.5), a)),
    "tempered": case(in_time, lambda u, t, x, c, a: Dt(u, a, tempering=2), times=GRADED),
    "tempered above 1": case(
        in_time, lambda u, t, x, c, a: Dt(u, a, tempering=2), (1.5,), velocity=True
    ),
    "operand without u": case(in_time, lambda u, t, x, c, a: Dt(u) + u * Dt(t**c + c * x, a)),
    "steep switches": case(
        in_time,
        lambda u, t, x, c, a: (
            Dt(u, a) + c / (1 + ufl.exp(3e3 * (u * x - 0.3 * c - 9 * t))) + ufl.tanh(1e4 * c * t)
        ),
    ),
    "order of t": case(in_time, lambda u, t, x, c, a: Dt(u, a + c * t / 4), times=GRADED),
    "order field": case(order_field, lambda u, v, a: Dt(u, a) * v),
    "order field under grad": case(
        order_field, lambda u, v, a: Dt(u) * v + 0.1 * Dt(u, a, tempering=1).dx(0) * v.dx(0)
    ),
    **{f"{n} in 1D": case(in_space, case(A, s=0.7), 1500) for n, A in OPERATORS.items()},
    **{f"{n} in 2D": case(in_space, case(A, s=0.7), 7, 2) for n, A in OPERATORS.items()},
    "one-sided, nonlinear": case(in_space, case(OPERATORS["one-sided"], s=0.7), 12, 1, True),
    "the same by Krylov": case(in_space, case(OPERATORS["one-sided"], s=0.7), 1300, 1, True),
    "spectral, nonlinear": case(in_space, case(OPERATORS["spectral"], s=0.7), 5, 2, True),
    "known operand": known_operand,
    "coupled": coupled,
    "coupled by Krylov": case(coupled, 700),
    "Stokes": stokes,
    "facets": on_facets,
    "measured": measured,
    "moving end": moving_end,
    "stationary": case(in_space, case(OPERATORS["hierarchical"], s=0.4), 40, has_time=False),
    "stationary, nonlinear": case(
        in_space, case(OPERATORS["one-sided"], s=0.7), 6, 2, True, has_time=False
    ),
    "stationary Stokes": case(stokes, False),
}
