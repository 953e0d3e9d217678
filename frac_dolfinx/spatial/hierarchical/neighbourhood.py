"""Find the near-field dofs and far-field boxes that one rank needs for its H² matrix rows.

The tree's boxes depend on the geometry alone, so every mesh partition makes the same near/far
decisions, and gets the same matrix up to rounding.
"""

import numpy as np

from ...common.arrays import Ints
from ...common.exchange import look_up
from ..boxes import BoxGrid
from ..parts import MeshPart
from ..patches import Patches, make_patches
from .tree import BoxTree, near_offsets


class Neighbourhood:
    """One rank's near and far interactions in the box hierarchy.

    The dofs that have entries are sorted into groups. The dofs of a group share a box, and are
    either all owned or all not owned.

    Attributes:
        grid: The box hierarchy.
        patches: The supports of the dofs, renumbered group by group.
        numbers: The global number of each dof that is in a group.
        owned: The indices of the owned dofs in the new numbering.
        rows: The local matrix row of each of `owned`.
        groups: The first dof of each group, then the end of the last.
        is_owned_group: A mask of the groups whose dofs are owned.
        near: The pairs (owned group, group) that have entries in the near field.
        tree: The boxes that contain the groups, and the boxes that act on `targets` through the far
            field.
        boxes: The box of each owned dof.
        targets: A mask of the boxes with an owned dof in their subtree.
        far: The pairs of boxes (target, source) of the far field.
        slots: Each box's global number, assigned by the lowest rank that has the box as a target.
        owned_slots: The range of global numbers that this rank has assigned to its targets.

    Args:
        part: The cells around the owned dofs, with the dofs that have entries marked. The cells
            around nearby dofs of other ranks are added to it.
        box_width: The minimum width of a dof's box, in radii of its support.
        extra_width: A length that is added to each minimum width.
    """

    def __init__(self, part: MeshPart, box_width: float, extra_width: float) -> None:
        offsets = near_offsets(part.x.shape[1])
        widths = extra_width + box_width * part.radii
        grid = self.grid = BoxGrid(part.comm, part.x[part.owned], widths[part.owned])
        dofs = part.marks.nonzero()[0]
        keys = grid.keys(part.x[dofs], widths[dofs])
        target_keys = grid.with_ancestors(keys)
        sources = self._look_up_sources(part, target_keys, offsets)
        if part.comm.size > 1:
            part.fetch_near(grid, dofs, keys, offsets)
            widths = extra_width + box_width * part.radii
            dofs = part.marks.nonzero()[0]
            keys = grid.keys(part.x[dofs], widths[dofs])

        is_owned = part.is_owned[dofs]
        order = np.lexsort((~is_owned, keys, grid.first_leaves(keys)))
        dofs, keys, is_owned = dofs[order], keys[order], is_owned[order]
        self.patches: Patches = make_patches(part, np.append(dofs, (~part.marks).nonzero()[0]))
        self.numbers, self.owned = part.numbers[dofs], is_owned.nonzero()[0]
        self.rows = dofs[self.owned] - part.owned.start
        firsts = np.diff(np.where(is_owned, keys, -keys), prepend=0).nonzero()[0]
        self.groups, self.is_owned_group = np.append(firsts, len(dofs)), is_owned[firsts]

        tree = self.tree = BoxTree(grid, np.append(sources[:, 0], keys[firsts]))
        self.boxes, self.targets = tree.find(keys[self.owned]), np.isin(tree.keys, target_keys)
        self.slots = np.full(len(tree.keys), -1)
        self.slots[tree.find(sources[:, 0])] = sources[:, 1]
        near, self.far = tree.interactions(self.targets)
        near = tree.near_groups(near, keys[firsts])
        self.near = near[self.is_owned_group[near[:, 0]]]

    def _look_up_sources(self, part: MeshPart, targets: Ints, offsets: Ints) -> Ints:
        """Return rows (Morton key, global box number) for the boxes that may act on `targets`.

        `targets` holds the keys of the boxes that contain this rank's dofs. The result lists the
        root box and the children of all boxes near a target, whichever rank holds them. Near means
        displaced by one of `offsets`, in box widths. This also sets `owned_slots`. Collective.
        """
        first = part.comm.scan(len(targets)) - len(targets)
        self.owned_slots = range(first, first + len(targets))
        table = np.column_stack(
            [targets >> self.grid.dim, targets, first + np.arange(len(targets))]
        )
        parents = np.append(0, self.grid.neighbours(targets, offsets))
        return look_up(part.comm, table, parents)[:, 1:]
