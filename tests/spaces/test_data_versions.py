import numpy as np
import pytest
from problems import COMM, interval

from dolfinx import fem
from frac_dolfinx.spaces.data_versions import DataVersions
from frac_dolfinx.spaces.dofs import owned

pytestmark = pytest.mark.mpi


def test_a_change_on_one_rank_is_counted_on_all_and_stale_ghosts_are_none():
    function, constant = fem.Function(V := interval(12)), fem.Constant(V.mesh, np.nan)
    function.x.array[len(owned(function)) :] = 7
    versions = DataVersions(COMM, [constant, function])
    function.x.scatter_forward()
    assert versions.changed() == []
    if COMM.rank == 0:
        owned(function)[:] = 1
    assert list(versions.update()) == [1]
    assert (versions.version([0]), versions.version([1]), versions.changed()) == (0, 1, [])
    with pytest.raises(ValueError, match="NaN"):
        versions.update_finite()
