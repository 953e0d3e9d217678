"""The interface through which the hierarchical format gets an operator's entries and kernel."""

from typing import NamedTuple, Protocol

from ...common.arrays import Floats
from ...numerics.kernel import DistanceKernel
from ..block_layout import BlockLayout
from ..patches import Patches


class FarAccuracy(NamedTuple):
    """The parameters of the hierarchical format's far field.

    Attributes:
        box_width: The minimum width of a dof's box, in support radii.
        degree: The total degree of the Legendre expansions.
        row_sum_degree: The higher degree with which the row sums are corrected.
        margin: The factor by which a box is enlarged for its expansion, to contain the supports.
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
        scale: The factor that converts entries on the scaled mesh to entries on the true mesh.
        far_accuracy: The parameters of the far field.
    """

    kernel: DistanceKernel
    scale: float
    far_accuracy: FarAccuracy

    def fill(self, patches: Patches, layout: BlockLayout, values: Floats) -> None:
        """Write the matrix entries of the blocks in `layout` to `values`, which must be zero."""
