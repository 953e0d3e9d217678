"""What the hierarchical format asks of an operator."""

from typing import NamedTuple, Protocol

from petsc4py import PETSc

from dolfinx import fem

from ...common.arrays import Ints, Mask
from ...numerics.power import Kernel
from .moments import Patches
from .tree import ClusterTree


class FarAccuracy(NamedTuple):
    """The parameters of the far field.

    Attributes:
        box_width: The least width of a dof's box, in support radii.
        degree: The total degree of the polynomials.
        row_sum_degree: The degree that gives the row sums.
        margin: How far a box is stretched for those polynomials.
    """

    box_width: float
    degree: int
    row_sum_degree: int
    margin: float


class Entries(Protocol):
    """A symmetric matrix whose distant entries integrate a kernel. Dofs have the tree's order.

    Attributes:
        V: The space.
        tree: The boxes.
        patches: The supports of the basis functions, on a scaled mesh.
        kernel: The kernel, as a function of the squared distance.
        scale: Turns entries for the scaled mesh into the true ones.
        far_accuracy: The parameters of the far field.
        owned_dofs: This rank's dofs, in the order of its rows.
        local_row: The row that each dof has on this rank, or -1.
        active: The dofs that have entries.
    """

    V: fem.FunctionSpace
    tree: ClusterTree
    patches: Patches
    kernel: Kernel
    scale: float
    far_accuracy: FarAccuracy
    owned_dofs: Ints
    local_row: Ints
    active: Mask

    def sparse(self, rectangles: Ints) -> PETSc.Mat:
        """Return the matrix of the entries in these ranges of rows and columns."""
