"""What one rank needs of the others: the dofs near its own, and the far boxes that it meets.

The boxes depend on the geometry alone, so every partition takes the same decisions, and gets the
same matrix up to rounding.
"""

import numpy as np

from ...common.arrays import Ints
from ...common.exchange import look_up
from ..boxes import BoxGrid
from ..parts import MeshPart
from ..patches import Patches, make_patches
from .tree import BoxTree, near_offsets


class Neighbourhood:
    """The dofs that have entries, in groups that share a box and are all owned or all not.

    Attributes:
        grid: The boxes.
        patches: The dofs, numbered by their groups.
        numbers: The global number of each dof in a group.
        owned: The owned dofs among those.
        rows: Their rows.
        groups: Where each group's dofs start.
        is_own_group: Which groups are owned.
        near: The pairs (owned group, group) that have entries in the near field.
        tree: The boxes that hold those dofs, or are far from an owned one.
        boxes: The box of each owned dof.
        targets: The boxes that hold an owned dof, themselves or further down.
        far: The pairs (target, source) of the far field.
        slots: Each box's global number, which is that on the first rank that has it as a target.
        own_slots: The numbers that this rank has given to its targets.

    Args:
        part: The cells around the owned dofs, marked if they have entries. It gets the others.
        box_width: The least width of a dof's box, in radii of its support.
        least_width: What is added to that.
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
        """Return the keys and the slots of the children of all boxes near these."""
        first = part.comm.scan(len(targets)) - len(targets)
        self.owned_slots = range(first, first + len(targets))
        table = np.column_stack(
            [targets >> self.grid.dim, targets, first + np.arange(len(targets))]
        )
        parents = np.append(0, self.grid.neighbours(targets, offsets))
        return look_up(part.comm, table, parents)[:, 1:]
