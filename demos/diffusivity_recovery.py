"""Recover a diffusivity field κ and the order a of D^a u = div(κ grad u) from noisy snapshots.

The boundary values are a plane that turns, so that the flux crosses every point in all directions.
One adjoint sweep gives the derivatives by the order and by log κ at all 1,089 nodes.
"""

from mpi4py import MPI

import numpy as np
from scipy.optimize import minimize
from support import exact, report

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

COMM = MPI.COMM_WORLD
ORDER, NOISE, SMOOTHING = 0.7, 0.005, 1e-7
TIMES = np.linspace(0, 1, 41)
OBSERVED = TIMES[4::4]


def true_field(x):
    """Return log κ: a fast lens and a slow one."""

    def lens(a, b):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.03)

    return np.log(0.1) + lens(0.33, 0.35) - lens(0.68, 0.65)


class Model:
    def __init__(self, cells):
        self.V = V = fem.functionspace(mesh.create_unit_square(COMM, cells, cells), ("Lagrange", 1))
        self.u, self.field, self.data, edge = (fem.Function(V) for _ in range(4))
        self.order, t, v = fem.Constant(V.mesh, 0.5), fem.Constant(V.mesh, 0.0), ufl.TestFunction(V)
        self.snapshots, (x, y, _) = {}, V.tabulate_dof_coordinates().T - 0.5

        def on_time(time):
            edge.x.array[:] = 2 * np.tanh(10 * time) * (x * np.cos(6 * time) + y * np.sin(6 * time))
            self.data.x.array[:] = self.snapshots.get(time, 0.0)

        flux = ufl.exp(self.field) * ufl.grad(self.u)
        F = (frac.Dt(self.u, self.order) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx
        bcs = [fem.dirichletbc(edge, frac.zero_boundary(V).dof_indices()[0])]
        self.stepper = frac.TimeStepper(F, self.u, t, bcs=bcs, on_time=on_time)


def measure(model):
    """Give a model the snapshots of a run on a finer mesh and shorter steps, with noise."""
    truth, data = Model(80), model.data
    truth.order.value = ORDER
    truth.field.interpolate(true_field)
    cells = np.arange(model.V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    transfer = fem.create_interpolation_data(model.V, truth.V, cells, padding=1e-10)
    noise = np.random.default_rng(COMM.rank)
    for time in truth.stepper.steps(OBSERVED, rtol=1e-4):
        data.interpolate_nonmatching(truth.u, cells, transfer)
        data.x.scatter_forward()
        data.x.array[:] += noise.normal(0, NOISE, len(data.x.array))
        data.x.scatter_forward()
        model.snapshots[time] = data.x.array.copy()


def fit(model):
    """Run one optimiser on all ranks alike, and return its number of evaluations."""
    field, order, dofs = model.field, model.order, model.V.dofmap.index_map
    J = ((model.u - model.data) ** 2 + SMOOTHING * ufl.grad(field) ** 2) / NOISE**2 * ufl.dx
    # The order acts on all nodes at once, so its unit is made that much smaller.
    unit, own = 0.01, slice(*dofs.local_range)

    def misfit(x):
        order.value, field.x.array[: dofs.size_local] = unit * x[-1], x[own]
        field.x.scatter_forward()
        value, (by_field, by_order) = model.stepper.gradient(
            J, [field, order], TIMES, observed=OBSERVED
        )
        parts = COMM.allgather(by_field.x.array[: dofs.size_local])
        return value, np.concatenate([*parts, [unit * by_order]])

    guess = np.append(np.full(dofs.size_global, np.log(0.2)), 0.4 / unit)
    bounds = [(-6, 2)] * dofs.size_global + [(0.1 / unit, 1 / unit)]
    result = minimize(
        misfit, guess, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 120}
    )
    misfit(result.x)
    return result.nfev


def main():
    measure(model := Model(32))
    evaluations = fit(model)
    truth, found = fem.Function(model.V), fem.Function(model.V)
    truth.interpolate(lambda x: np.exp(true_field(x)))
    found.x.array[:] = np.exp(model.field.x.array)
    error = np.sqrt(exact.integral((found / truth - 1) ** 2 * ufl.dx))
    report.say(f"After {evaluations} gradients: order {float(model.order):.4f}, truly {ORDER}")
    report.say(f"Relative error in the diffusivity: {error:.3f}")
    titles = f"True κ, order {ORDER}", f"Recovered κ, order {float(model.order):.3f}"
    report.side_by_side("diffusivity_recovery", dict(zip(titles, (truth, found), strict=True)))


if __name__ == "__main__":
    main()
