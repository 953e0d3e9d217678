import numba
import numpy as np
import pytest

from frac_dolfinx.numerics import lanes
from frac_dolfinx.numerics.hilbert import hilbert_keys
from frac_dolfinx.numerics.power import power_minus


@numba.njit
def powers(x, exponent, offset):
    result = np.empty_like(x)
    for start in range(0, len(x), lanes.WIDTH):
        lanes.store(result, start, power_minus(lanes.load(x, start), exponent, offset))
    return result


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 4e-7), (np.float64, 2e-15)])
def test_the_power_has_the_accuracy_of_its_precision(dtype, tol):
    x = np.geomspace(1e-12, 1e3, 100 * lanes.WIDTH).astype(dtype)
    logarithms = np.log(x.astype(np.longdouble))
    for exponent in (-2.25, 0.3):
        errors = powers(x, exponent, 0.0) / np.exp(exponent * logarithms) - 1
        assert (np.abs(errors) < tol * (1 + np.abs(exponent * logarithms))).all()
    assert powers(x, 1e-20, 1.0) * 1e20 == pytest.approx(logarithms, rel=2 * tol, abs=tol)


def test_masks_choose_lanes():
    @numba.njit
    def small_ones(x):
        values = lanes.load(x, 0)
        is_small = (values < 9) & (2 - values <= 0)
        return lanes.chosen(is_small), lanes.total(lanes.where(is_small, lanes.root(values), 0.0))

    bits, total = small_ones(np.arange(float(lanes.WIDTH)))
    assert (bits, total) == (0b111111100, pytest.approx(np.sqrt(np.arange(2, 9)).sum()))


@pytest.mark.parametrize("dim", [2, 3])
def test_hilberts_curve_moves_between_neighbours(dim):
    cells = np.indices([16] * dim).reshape(dim, -1)
    path = cells[:, np.argsort(hilbert_keys((cells + 0.5) / 16))]
    assert (np.abs(np.diff(path)).sum(axis=0) == 1).all()
