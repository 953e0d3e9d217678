"""Entries on DOLFINx's default meshes with unit spacing.

The values, by dimension, order and offset of the test function, were computed independently on
the infinite lattice, without a mesh and without any rule for singular integrals.
"""

import functools

import numpy as np
import pytest
from problems import COMM, lagrange
from scipy.special import gamma

import frac_dolfinx as frac
from dolfinx import mesh

LAPLACIAN = {
    (1, 0.5): {
        (0,): 7.0505516006e-01,
        (1,): -8.2894312125e-03,
        (2,): -8.7810616322e-02,
        (7,): -1.0911232106e-02,
    },
    (1, 1.0): {
        (0,): 8.8254240061e-01,
        (1,): -1.9143861467e-01,
        (2,): -1.1678794191e-01,
        (7,): -6.6329161869e-03,
    },
    (1, 1.5): {
        (0,): 1.2463732120e00,
        (1,): -4.6939225501e-01,
        (2,): -9.8912715822e-02,
        (7,): -2.3793627919e-03,
    },
    (2, 0.5): {
        (0, 0): 7.2899204444e-01,
        (1, 0): 2.2528242384e-02,
        (1, 1): 6.9497853743e-02,
        (1, -1): -4.2321802789e-02,
        (2, 1): -1.8913032973e-02,
        (5, -3): -1.0205687573e-03,
    },
    (2, 1.0): {
        (0, 0): 1.1641351518e00,
        (1, 0): -9.5743711067e-02,
        (1, 1): 5.8212459508e-02,
        (1, -1): -8.1082837976e-02,
        (2, 1): -3.2104296505e-02,
        (5, -3): -8.1253565411e-04,
    },
    (2, 1.5): {
        (0, 0): 2.0328042127e00,
        (1, 0): -3.5628181074e-01,
        (1, 1): 4.2828803036e-02,
        (1, -1): -9.5646234141e-02,
        (2, 1): -3.4411094277e-02,
        (5, -3): -3.6440134021e-04,
    },
    (3, 0.5): {
        (0, 0, 0): 6.9276463998e-01,
        (1, 0, 0): 2.5991906720e-02,
        (1, 1, 0): 2.5745686310e-02,
        (1, -1, 0): -1.7388107138e-02,
        (1, 1, 1): 6.3516025893e-02,
        (2, 1, -1): -2.4003257204e-03,
        (4, 0, 3): -1.9274513725e-04,
    },
    (3, 1.0): {
        (0, 0, 0): 1.2881471183e00,
        (1, 0, 0): -4.9469948348e-02,
        (1, 1, 0): 1.0547411255e-02,
        (1, -1, 0): -3.8797594635e-02,
        (1, 1, 1): 8.2493750056e-02,
        (2, 1, -1): -3.5088364343e-03,
        (4, 0, 3): -1.9070518937e-04,
    },
    (3, 1.5): {
        (0, 0, 0): 2.6053829630e00,
        (1, 0, 0): -2.7460623418e-01,
        (1, 1, 0): -1.2057671471e-02,
        (1, -1, 0): -5.3158095741e-02,
        (1, 1, 1): 9.3175397468e-02,
        (2, 1, -1): -2.8742651979e-03,
        (4, 0, 3): -1.0478231159e-04,
    },
}
LEFT_DERIVATIVE = {
    (1, 0.4): {
        (-1,): 2.6903244088e-01,
        (0,): 5.5497794677e-01,
        (1,): -2.2943803793e-01,
        (6,): -2.2213545630e-02,
    },
    (1, 1.6): {
        (-1,): 8.0504321285e-01,
        (0,): -1.0956510757e00,
        (1,): 8.0080414159e-02,
        (6,): 4.2908202184e-03,
    },
    (2, 0.4): {
        (-1, 0): 1.4946246716e-01,
        (0, 0): 4.3728720249e-01,
        (1, 0): -1.9552485152e-01,
        (1, 1): -1.8792294447e-03,
        (0, -1): -1.8792294447e-03,
        (4, 1): -7.9938861174e-03,
    },
    (2, 1.6): {
        (-1, 0): 6.7086934404e-01,
        (0, 0): -1.0210419132e00,
        (1, 0): 2.3028994742e-01,
        (1, 1): -2.0878303122e-01,
        (0, -1): -2.0878303122e-01,
        (4, 1): 3.0322625628e-03,
    },
    (3, 0.4): {
        (-1, 0, 0): 9.7475522059e-02,
        (0, 0, 0): 3.5982748429e-01,
        (1, 0, 0): -1.6562845590e-01,
        (1, 1, 0): -1.1755919012e-02,
        (1, 1, 1): 9.8766895673e-03,
        (0, -1, 0): 9.8766895673e-03,
        (3, 1, 1): -7.0183999017e-03,
    },
    (3, 1.6): {
        (-1, 0, 0): 5.9194353886e-01,
        (0, 0, 0): -9.4943997448e-01,
        (1, 0, 0): 2.7300924198e-01,
        (1, 1, 0): -8.1933028824e-02,
        (1, 1, 1): -1.2685000239e-01,
        (0, -1, 0): -1.2685000239e-01,
        (3, 1, 1): 4.4766377450e-03,
    },
}
RADIAL = {
    ("constant", 1, 0.4): {
        (0,): 3.62666667e-02,
        (1,): -1.70666667e-02,
        (2,): -1.06666667e-03,
        (3,): 0.00000000e00,
    },
    ("constant", 1, 2.5): {
        (0,): 2.33333333e00,
        (1,): -1.64062500e-01,
        (2,): -7.99479167e-01,
        (3,): -2.00520833e-01,
    },
    ("1/r", 1, 3): {
        (0,): 2.06086835e00,
        (1,): -2.69655129e-01,
        (2,): -5.44242883e-01,
        (3,): -2.01600751e-01,
    },
    ("power", 1, 2.5): {
        (0,): 2.62649109e00,
        (1,): -9.48277613e-01,
        (2,): -3.26785629e-01,
        (3,): -3.78011739e-02,
    },
    ("tempered", 1, np.inf): {
        (0,): 1.98372268e00,
        (1,): -7.73785343e-01,
        (2,): -1.77641024e-01,
        (3,): -2.76692688e-02,
    },
    ("Gaussian", 1, np.inf): {
        (0,): 4.11994133e-01,
        (1,): -1.32255916e-01,
        (2,): -7.06063310e-02,
        (3,): -3.10363353e-03,
    },
    ("constant", 2, 0.4): {
        (0, 0): 3.17455233e-02,
        (1, 0): -7.10882149e-03,
        (1, 1): 3.80841856e-04,
        (2, -1): 0.00000000e00,
        (3, 1): 0.00000000e00,
    },
    ("constant", 2, 2.5): {
        (0, 0): 8.81748430e00,
        (1, 0): 6.44611820e-01,
        (1, 1): 7.07160876e-01,
        (2, -1): -6.40788127e-01,
        (3, 1): -1.46798655e-01,
    },
    ("1/r", 2, 3): {
        (0, 0): 7.22238491e00,
        (1, 0): 4.29686487e-01,
        (1, 1): 6.10489291e-01,
        (2, -1): -4.22172267e-01,
        (3, 1): -1.54694328e-01,
    },
    ("power", 2, 2.5): {
        (0, 0): 7.26658421e00,
        (1, 0): -1.13576863e00,
        (1, 1): 1.58237023e-01,
        (2, -1): -7.39986416e-02,
        (3, 1): -1.32330992e-02,
    },
    ("tempered", 2, np.inf): {
        (0, 0): 5.60781736e00,
        (1, 0): -9.91211991e-01,
        (1, 1): 1.06062714e-01,
        (2, -1): -3.26194105e-02,
        (3, 1): -9.09064477e-03,
    },
    ("Gaussian", 2, np.inf): {
        (0, 0): 9.68347171e-01,
        (1, 0): -6.59083309e-02,
        (1, 1): 3.23678832e-02,
        (2, -1): -1.63402158e-02,
        (3, 1): -2.21963429e-03,
    },
    ("constant", 3, 0.4): {
        (0, 0, 0): 1.852958e-02,
        (1, 0, 0): -2.348071e-03,
        (2, 1, -1): 0.000000e00,
    },
    ("constant", 3, 2.5): {
        (0, 0, 0): 2.518039e01,
        (1, 0, 0): 2.290118e00,
        (2, 1, -1): -4.398029e-01,
    },
    ("power", 3, 2.5): {(0, 0, 0): 1.305623e01, (1, 0, 0): -1.129458e00, (2, 1, -1): -2.322531e-02},
    ("tempered", 3, np.inf): {
        (0, 0, 0): 1.022396e01,
        (1, 0, 0): -1.040550e00,
        (2, 1, -1): -1.066897e-02,
    },
}
KERNELS = {
    "constant": lambda r, dim: 1.0,
    "1/r": lambda r, dim: 1 / r,
    "power": lambda r, dim: r ** (-dim - 1.2),
    "tempered": lambda r, dim: r ** (-dim - 1.2) * np.exp(-r / 2),
    "Gaussian": lambda r, dim: np.exp(-(r**2)),
}


@functools.cache
def lattice(dim):
    if dim == 1:
        return lagrange(mesh.create_interval(COMM, 11, [-2, 9]))
    if dim == 2:
        return lagrange(mesh.create_rectangle(COMM, [[-2, -4], [6, 2]], [8, 6]))
    return lagrange(mesh.create_box(COMM, [[-2, -2, -2], [5, 2, 4]], [7, 4, 6]))


def largest_error(A, values):
    """Return the largest error in the column of the origin, over the diagonal."""
    x = A.V.tabulate_dof_coordinates()[:, : A.V.mesh.topology.dim]
    unit, column = A.matrix.createVecs()
    unit.array[:] = np.abs(x).sum(axis=1) < 1e-9
    A.matrix.mult(unit, column)
    errors = [
        column.array[np.abs(x - offset).sum(axis=1).argmin()] - value
        for offset, value in values.items()
    ]
    return np.abs(errors).max() / abs(column.dot(unit))


@pytest.mark.parametrize("format", ["dense", "hierarchical", "fft"])
@pytest.mark.parametrize(("dim", "order"), LAPLACIAN)
def test_the_laplacian_matches(dim, order, format):
    # The FFT format in 1D is only as accurate as it is asked to be.
    tol = 1e-8 if (format, dim) == ("fft", 1) else None
    A = frac.FractionalLaplacian(lattice(dim), order / 2, format=format, tol=tol)
    assert largest_error(A, LAPLACIAN[dim, order]) < {1: 1e-9, 2: 1e-6, 3: 1e-4}[dim]


@pytest.mark.parametrize("format", ["auto", "fft"])
@pytest.mark.parametrize(("dim", "order"), LEFT_DERIVATIVE)
def test_the_directional_derivatives_match(dim, order, format):
    V, left = lattice(dim), LEFT_DERIVATIVE[dim, order]
    assert largest_error(frac.RiemannLiouville(V, order, format=format), left) < 1e-9
    mirrored = {tuple(-np.array(offset)): value for offset, value in left.items()}
    both = {
        o: (left[o] + mirrored[o]) / (-2 * np.cos(np.pi * order / 2))
        for o in left.keys() & mirrored.keys()
    }
    assert largest_error(frac.Riesz(V, order, axis=0, format=format), both) < 1e-9


@pytest.mark.parametrize(("name", "dim", "horizon"), RADIAL)
def test_other_radial_kernels_match(name, dim, horizon):
    V, values = lattice(dim), RADIAL[name, dim, horizon]
    A = frac.NonlocalDiffusion(V, functools.partial(KERNELS[name], dim=dim), horizon=horizon)
    assert largest_error(A, values) < {1: 1e-8, 2: 1e-6, 3: 1e-4}[dim]
    if name in ("power", "tempered"):
        A = frac.FractionalLaplacian(V, 0.6, tempering=(name == "tempered") / 2, horizon=horizon)
        constant = 4**0.6 * 0.6 * gamma(0.6 + dim / 2) / np.pi ** (dim / 2) / gamma(0.4)
        scaled = {offset: constant * value for offset, value in values.items()}
        assert largest_error(A, scaled) < {1: 1e-8, 2: 1e-6, 3: 1e-4}[dim]


@pytest.mark.parametrize(("name", "dim", "horizon"), RADIAL)
def test_other_radial_kernels_match_in_the_fft_format(name, dim, horizon):
    kernel = functools.partial(KERNELS[name], dim=dim)
    A = frac.NonlocalDiffusion(lattice(dim), kernel, horizon=horizon, format="fft")
    assert largest_error(A, RADIAL[name, dim, horizon]) < (1e-4 if dim == 3 else 1e-6)


@pytest.mark.parametrize("dim", [1, 3])
def test_nothing_is_lost_beside_the_pole_at_one_half(dim):
    A = frac.FractionalLaplacian(lattice(dim), 0.5 + 1e-9)
    assert largest_error(A, LAPLACIAN[dim, 1.0]) < {1: 1e-8, 3: 1e-4}[dim]
