"""The events that PETSc's `-log_view` reports for this package. Use each as a context manager."""

from petsc4py import PETSc

ASSEMBLY = PETSc.Log.Event("FracAssembly")
"""Assembling the matrices and vectors of the local terms."""
NONLOCAL_ASSEMBLY = PETSc.Log.Event("FracNonlocalAssembly")
"""Building the matrix of a nonlocal operator."""
NONLOCAL_PRODUCT = PETSc.Log.Event("FracNonlocalMult")
"""Multiplying a vector by the matrix of a nonlocal operator."""
MEMORY = PETSc.Log.Event("FracMemory")
"""Weighting, summing, extending and compressing the histories of the time operators."""
ERROR_ESTIMATE = PETSc.Log.Event("FracErrorEstimate")
"""Estimating the local and the global time-stepping error, when steps adapt to a tolerance
`rtol`."""
EVENT_DETECTION = PETSc.Log.Event("FracEventDetection")
"""Detecting events that a time step could miss: short pulses, switches of a condition, contacts
with a bound on u, and instabilities."""
