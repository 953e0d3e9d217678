"""What the hierarchical format asks of an operator."""

from typing import NamedTuple, Protocol

from ...common.arrays import Floats
from ...numerics.kernel import DistanceKernel
from ..block_layout import BlockLayout
from ..patches import Patches


class FarAccuracy(NamedTuple):
    """The parameters of the far field.

    Attributes:
        box_width: The least width of a dof's box, in support radii.
        degree: The total degree of the polynomials.
        row_sum_degree: The degree that gives the row sums.
        margin: How far a box is stretched for those polynomials.
        least_width: What is added to each box's width, to keep a rough kernel in the near field.
    """

    box_width: float
    degree: int
    row_sum_degree: int
    margin: float
    extra_width: float = 0.0


class EntryProvider(Protocol):
    """A symmetric matrix whose distant entries integrate a kernel.

    Attributes:
        kernel: The kernel, as a function of the squared distance.
        scale: Turns its entries for the scaled mesh into the true ones.
        far_accuracy: The parameters of the far field.
    """

    kernel: DistanceKernel
    scale: float
    far_accuracy: FarAccuracy

    def fill(self, patches: Patches, layout: BlockLayout, values: Floats) -> None:
        """Set the true entries in values that are zero."""
