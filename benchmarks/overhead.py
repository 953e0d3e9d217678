"""Small and medium runs, in which the cost of Python shows, against the latest release."""

import functools
import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from releases import LATEST, release

import frac_dolfinx
import ufl
from dolfinx import fem, mesh


@dataclass(frozen=True)
class Case:
    """D^order u + L u = 0 up to t = 1, from a lopsided bump or from the lowest eigenfunction."""

    cells: tuple[int, ...]
    order: float = 0.6
    steps: int = 0
    rtol: float | None = None
    how: str = "run"
    term: str = "local"
    eigenfunction: bool = False

    @functools.cached_property
    def V(self):
        build = mesh.create_unit_interval if len(self.cells) == 1 else mesh.create_unit_square
        return fem.functionspace(build(MPI.COMM_WORLD, *self.cells), ("Lagrange", 1))

    def start(self, x):
        bump = np.prod(np.sin(np.pi * x[: len(self.cells)]), axis=0)
        return bump if self.eigenfunction else bump * np.exp(x[0])

    def seconds(self, frac, A):
        u, v, t = fem.Function(self.V), ufl.TestFunction(self.V), fem.Constant(self.V.mesh, 0.0)
        u.interpolate(self.start)
        F = (frac.Dt(u, self.order) + (self.term == "cubic") * (u**3 - u)) * v * ufl.dx
        F += A(u, v) if A else ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        stepper = frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(self.V)])
        start = time.process_time()
        if self.rtol:
            stepper.run([1.0], rtol=self.rtol)
        elif self.how == "step":
            for _ in range(self.steps):
                stepper.step(1 / self.steps)
        else:
            stepper.run(frac.graded_times(1, self.steps, 3 if self.how == "graded" else 1))
        return time.process_time() - start


CASES = {
    "129 dofs, 2,000 even steps": Case((128,), steps=2000),
    "The same by `step`": Case((128,), steps=2000, how="step"),
    "129 dofs, 400 graded steps": Case((128,), steps=400, how="graded"),
    "16,641 dofs, 100 even steps": Case((128, 128), steps=100),
    "2,001 dofs, `FractionalLaplacian`, 50 even steps": Case((2000,), steps=50, term="nonlocal"),
    "129 dofs, `rtol` 1e-6": Case((128,), rtol=1e-6),
    "The same from an eigenfunction": Case((128,), rtol=1e-6, eigenfunction=True),
    "129 dofs, order 1, `rtol` 1e-5": Case((128,), 1, rtol=1e-5),
    "129 dofs, order 1.5, `rtol` 1e-5": Case((128,), 1.5, rtol=1e-5),
    "129 dofs, cubic term, `rtol` 1e-5": Case((128,), rtol=1e-5, term="cubic"),
    "16,641 dofs, `rtol` 1e-4": Case((128, 128), rtol=1e-4),
    "2,001 dofs, `FractionalLaplacian`, `rtol` 1e-4": Case((2000,), rtol=1e-4, term="nonlocal"),
}


def measure(name, rounds=5):
    """Return the median times of both versions and their median ratio, from alternating runs."""
    case, versions = CASES[name], (release(LATEST), frac_dolfinx)
    # Short runs scatter more.
    rounds *= 3 if case.cells == (128,) else 1
    operators = [
        frac.FractionalLaplacian(case.V, 0.7, format="hierarchical")
        if case.term == "nonlocal"
        else None
        for frac in versions
    ]
    pairs = [list(map(case.seconds, versions, operators)) for _ in range(rounds + 1)][1:]
    old, new = np.transpose(pairs)
    return {"old": np.median(old), "new": np.median(new), "ratio": np.median(new / old)}
