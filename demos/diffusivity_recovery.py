"""Recover a diffusivity field κ and the order a of D^a u = div(κ grad u) from noisy snapshots.

The boundary values are a plane that turns, so that the flux crosses every point in all directions.
One adjoint sweep gives the misfit's derivatives with respect to the order and to log κ at all 1,089
nodes.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD
ORDER, NOISE, SMOOTHING = 0.7, 0.005, 1e-7
TIMES = np.linspace(0, 1, 41)
OBSERVED = TIMES[4::4]


def true_field(x):
    """Return log κ: a fast lens and a slow one."""

    def lens(a, b):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.03)

    return np.log(0.1) + lens(0.33, 0.35) - lens(0.68, 0.65)


class Model:
    """The equation on a mesh of cells × cells squares. `field` holds log κ."""

    def __init__(self, cells):
        self.V = V = fem.functionspace(mesh.create_unit_square(comm, cells, cells), ("Lagrange", 1))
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


# The measurements come from a run on a finer mesh and with shorter steps, plus noise.
model, truth = Model(32), Model(80)
V, field, order, data = model.V, model.field, model.order, model.data
truth.order.value = ORDER
truth.field.interpolate(true_field)
cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
transfer = fem.create_interpolation_data(V, truth.V, cells, padding=1e-10)
generator = np.random.default_rng(comm.rank)
for time in truth.stepper.steps(OBSERVED, rtol=1e-4):
    data.interpolate_nonmatching(truth.u, cells, transfer)
    data.x.scatter_forward()
    data.x.array[:] += generator.normal(0, NOISE, len(data.x.array))
    data.x.scatter_forward()
    model.snapshots[time] = data.x.array.copy()

# Every rank runs the same optimiser on the whole vector: log κ at all nodes, and then the order.
# The order acts on all nodes at once, so it is measured in a smaller unit to balance the gradient.
J = ((model.u - data) ** 2 + SMOOTHING * ufl.grad(field) ** 2) / NOISE**2 * ufl.dx
dofs, unit = V.dofmap.index_map, 0.01


def gather(values):
    """Return an array of nodal values in the global numbering, on all ranks."""
    return np.concatenate(comm.allgather(values[: dofs.size_local]))


def misfit(parameters):
    """Return the misfit and its gradient."""
    order.value = unit * parameters[-1]
    field.x.array[: dofs.size_local] = parameters[slice(*dofs.local_range)]
    field.x.scatter_forward()
    value, (by_field, by_order) = model.stepper.gradient(
        J, [field, order], TIMES, observed=OBSERVED
    )
    return value, np.append(gather(by_field.x.array), unit * by_order)


guess = np.append(np.full(dofs.size_global, np.log(0.2)), 0.4 / unit)
bounds = [(-6, 2)] * dofs.size_global + [(0.1 / unit, 1 / unit)]
fit = minimize(misfit, guess, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 120})
misfit(fit.x)  # Leave the best parameters in `field` and `order`.

exact, found = fem.Function(V), fem.Function(V)
exact.interpolate(lambda x: np.exp(true_field(x)))
found.x.array[:] = np.exp(field.x.array)
error = np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form((found / exact - 1) ** 2 * ufl.dx))))
x, y, _ = gather(V.tabulate_dof_coordinates()).T
pictures = {
    f"True κ, order {ORDER}": gather(exact.x.array),
    f"Recovered κ, order {float(order):.3f}": gather(found.x.array),
}

if comm.rank == 0:
    print(f"After {fit.nfev} gradients: order {float(order):.4f}, truly {ORDER}")
    print(f"Relative error in the diffusivity: {error:.3f}")

    figure, panels = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
    for axes, (title, values) in zip(panels, pictures.items(), strict=True):
        colours = axes.tripcolor(x, y, values, shading="gouraud", vmin=0.03, vmax=0.28)
        axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    figure.colorbar(colours, ax=panels)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/diffusivity_recovery.png")
