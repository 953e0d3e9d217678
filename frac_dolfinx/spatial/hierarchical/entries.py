"""The interface through which the hierarchical format gets an operator's entries and kernel."""

from typing import NamedTuple, Protocol

from ...common.arrays import Floats
from ...numerics.kernel import DistanceKernel
from ..block_layout import BlockLayout
from ..patches import Patches


class FarAccuracy(NamedTuple):
    """The parameters of the hierarchical format's far field.

    Attributes:
        box_width: The minimum width of the tree box that holds a dof, as a multiple of the radius
            of that dof's basis function's support.
        degree: The total degree of the Legendre expansions.
        row_sum_degree: A degree above `degree`, used once to compute accurate row sums. The matrix
            diagonal is corrected to reproduce those sums.
        margin: The factor by which a box is enlarged for its Legendre expansion, so that it
            contains the supports of its dofs' basis functions.
        extra_width: A length added to each box's minimum width, so that distances at which the
            kernel is rough stay in the near field.
    """

    box_width: float
    degree: int
    row_sum_degree: int
    margin: float
    extra_width: float = 0.0


class EntryProvider(Protocol):
    """A symmetric matrix whose entries between distant dofs are integrals of a kernel.

    Attributes:
        kernel: The kernel, as a function of the squared distance.
        scale: The factor that converts entries computed with coordinates in units of
            `MeshPart.length` to entries in the mesh's true units.
        far_accuracy: The parameters of the far field.
    """

    kernel: DistanceKernel
    scale: float
    far_accuracy: FarAccuracy

    def fill(self, patches: Patches, layout: BlockLayout, values: Floats) -> None:
        """Write the entries of the matrix blocks in `layout` to the zeroed array `values`."""
