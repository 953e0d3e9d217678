"""The dofs that are not unknowns of a solve: Dirichlet conditions and the active set of bounds."""

from collections.abc import Iterable

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, shared_errors
from ..common.scalars import IS_COMPLEX
from ..language.derived import formulas_in
from ..numerics.array_loops import all_finite
from ..spaces.dofs import checked_conditions, constrained_mask, values_of


class Constraints:
    """The dofs that a Dirichlet condition or an active bound fixes, in one problem.

    In linear systems, the rows and columns of these dofs are those of the identity matrix.

    Attributes:
        dirichlet: Whether each owned dof has a Dirichlet condition.
        dirichlet_dofs: The indices of the owned Dirichlet dofs.
        fixed: Whether each owned dof has a Dirichlet condition or is in the active set.
        fixed_dofs: The indices of the owned fixed dofs.
    """

    def __init__(self, u: fem.Function, bcs: Iterable[fem.DirichletBC]) -> None:
        V = u.function_space
        self._comm, self._bcs = V.mesh.comm, checked_conditions(V, bcs)
        self.fixed = self.dirichlet = constrained_mask(V, self._bcs)
        self.fixed_dofs = self.dirichlet_dofs = np.flatnonzero(self.dirichlet)
        self._work = np.zeros_like(u.x.array)
        with shared_errors(self._comm):
            for formula in formulas_in(bc.g for bc in self._bcs):
                formula.refresh()

    def set_active_set(self, active: Mask) -> bool:
        """Fix the dofs in the mask `active`, which lie on a bound. Collective.

        Returns whether the set of fixed dofs has changed on any rank.
        """
        fixed = self.dirichlet | active
        has_changed = on_any_rank(self._comm, (fixed != self.fixed).any())
        self.fixed, self.fixed_dofs = fixed, np.flatnonzero(fixed)
        return has_changed

    def free_part(self, values: Floats) -> Floats:
        """Return a copy of a vector with zeros at the fixed dofs."""
        result = values.copy()
        result[self.fixed_dofs] = 0.0
        return result

    def homogeneous(self, values: Floats) -> Floats:
        """Return a copy of a vector, or of rows of vectors, with zeros at the Dirichlet dofs."""
        result = values.copy()
        result.T[self.dirichlet_dofs] = 0.0
        return result

    def unchecked_boundary_values(self) -> Floats:
        """Return the present values at the Dirichlet dofs, which may contain NaN."""
        for bc in self._bcs:
            if not IS_COMPLEX or np.iscomplexobj(values_of(bc.g)):
                bc.set(self._work)
            else:
                # On a complex build, a condition with a real value writes only to real arrays.
                bc.set(real := np.zeros(len(self._work)))
                dofs = bc.dof_indices()[0]
                self._work[dofs] = real[dofs]
        return self._work[self.dirichlet_dofs]

    def boundary_values(self) -> Floats:
        """Return the present Dirichlet values, or raise if one is NaN or infinite. Collective."""
        values = self.unchecked_boundary_values()
        if on_any_rank(self._comm, not all_finite(values)):
            raise NonFiniteDataError("The Dirichlet values hold NaN or infinity.")
        return values
