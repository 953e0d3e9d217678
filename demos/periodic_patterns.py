"""Turing patterns under superdiffusion, on a periodic square: the Schnakenberg model.

    u_t + (-Δ)^s u = a - u + u² w,      w_t + d (-Δ)^s w = b - u² w

The uniform state is unstable to a band of wavelengths, so slight noise grows into spots.
"""

from mpi4py import MPI

import numpy as np

import frac_dolfinx as frac
import ufl
from dolfinx import fem

comm = MPI.COMM_WORLD
S, A, B, D = 0.8, 0.1, 0.9, 20.0
SIDE, CELLS = 80.0, 64

msh = frac.meshes.periodic_box(comm, [[0, 0], [SIDE, SIDE]], [CELLS, CELLS])
W = fem.functionspace(msh, ("Lagrange", 1, (2,)))
fields, tests, t = fem.Function(W), ufl.TestFunction(W), fem.Constant(msh, 0.0)
noise = 0.05 * np.random.default_rng(1).standard_normal((CELLS, CELLS))


def noisy_uniform_state(x):
    i, j = np.rint(x[:2] * CELLS / SIDE).astype(int) % CELLS
    return np.array([A + B + noise[i, j], np.full(len(i), B / (A + B) ** 2)])


fields.interpolate(noisy_uniform_state)
u, w = fields
laplacian = frac.FractionalLaplacian(W.sub(0).collapse()[0], S)
reaction = ufl.as_vector([A - u + u**2 * w, B - u**2 * w])
F = ufl.dot(frac.Dt(fields) - reaction, tests) * ufl.dx
F += laplacian(u, tests[0]) + D * laplacian(w, tests[1])
stepper = frac.TimeStepper(F, fields, t)
stepper.run(np.linspace(0, 60, 61))
frac.plot(fields.sub(0), "output/periodic_patterns.png", title="The activator u at t = 60")

# Compare the pattern's strongest wave with the one that grows fastest in the linearised model.
nodes = np.indices((CELLS, CELLS)).reshape(2, -1).T * SIDE / CELLS
pattern = stepper.record(u, [60.0], points=nodes).reshape(CELLS, CELLS)
amplitudes = np.abs(np.fft.fft2(pattern - pattern.mean()))
along_axis = 2 * np.pi * np.fft.fftfreq(CELLS, SIDE / CELLS)
strongest = np.hypot.outer(along_axis, along_axis).flat[amplitudes.argmax()]
jacobian = np.array([[2 * B / (A + B) - 1, (A + B) ** 2], [-2 * B / (A + B), -((A + B) ** 2)]])
fastest = max(
    np.linspace(0.01, 2, 200),
    key=lambda k: np.linalg.eigvals(jacobian - k ** (2 * S) * np.diag([1, D])).real.max(),
)
if comm.rank == 0:
    print(f"Wavenumber of the pattern: {strongest:.3f}")
    print(f"Wavenumber that grows fastest: {fastest:.3f}")
