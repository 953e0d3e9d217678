"""What it takes to add a time scheme or a nonlocal operator.

docs/how-to/extending.md has examples.
"""

from .linalg.matrices import mass_matrix, stiffness_matrix
from .spatial.operator import NonlocalOperator, Power, Traits
from .temporal.history import History
from .temporal.memory import Memory, Plan, Update
from .temporal.scheme import Scheme

__all__ = [
    "History",
    "Memory",
    "NonlocalOperator",
    "Plan",
    "Power",
    "Scheme",
    "Traits",
    "Update",
    "mass_matrix",
    "stiffness_matrix",
]
