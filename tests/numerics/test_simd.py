import numba
import numpy as np
import pytest

from frac_dolfinx.numerics import simd
from frac_dolfinx.numerics.hilbert import hilbert_keys
from frac_dolfinx.numerics.power import power_minus


@numba.njit
def powers(x, exponent, offset):
    result = np.empty_like(x)
    for start in range(0, len(x), simd.WIDTH):
        simd.store(result, start, power_minus(simd.load(x, start), exponent, offset))
    return result


@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 4e-7), (np.float64, 2e-15)])
def test_the_power_has_the_accuracy_of_its_precision(dtype, tol):
    x = np.geomspace(1e-12, 1e3, 100 * simd.WIDTH).astype(dtype)
    logarithms = np.log(x.astype(np.longdouble))
    for exponent in (-2.25, 0.3):
        errors = powers(x, exponent, 0.0) / np.exp(exponent * logarithms) - 1
        assert (np.abs(errors) < tol * (1 + np.abs(exponent * logarithms))).all()
    assert powers(x, 1e-20, 1.0) * 1e20 == pytest.approx(logarithms, rel=2 * tol, abs=tol)


def test_masks_choose_lanes():
    @numba.njit
    def small_ones(x):
        values = simd.load(x, 0)
        is_small = (values < 9) & (2 - values <= 0)
        return simd.bitmask(is_small), simd.total(simd.where(is_small, simd.sqrt(values), 0.0))

    bits, total = small_ones(np.arange(float(simd.WIDTH)))
    assert (bits, total) == (0b111111100, pytest.approx(np.sqrt(np.arange(2, 9)).sum()))


@pytest.mark.parametrize("dim", [2, 3])
def test_hilberts_curve_moves_between_neighbours(dim):
    cells = np.indices([16] * dim).reshape(dim, -1)
    path = cells[:, np.argsort(hilbert_keys((cells + 0.5) / 16))]
    assert (np.abs(np.diff(path)).sum(axis=0) == 1).all()
