"""Rational approximation of x^(-a) with a uniform relative error."""

import contextlib

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import nnls

from ...common.arrays import Floats
from ...numerics.zolotarev import nodes_and_poles, points_needed


def inverse_power(
    a: float, low: float, high: float, tol: float, like: float | None = None
) -> tuple[Floats, Floats]:
    """Return weights w > 0 and shifts y >= 0 with x^(-a) ≈ Σ w / (x + y) on [low, high].

    The relative error is at most `tol`, for 0 < a <= 1. A shift of infinity stands for a constant
    term w. If `like` is given, there are as many terms as meet `tol` for a = `like`.
    """
    # Rescale [low, high] to [1 / upper, upper], where the fit is best conditioned.
    middle, upper = np.sqrt(low * high), np.sqrt(high / low)
    needed = points_needed(1 / upper, upper, tol)
    samples = nodes_and_poles(1 / upper, upper, 12 * needed)[0]
    attempts = [
        (_hermite_shifts, count) for count in range(max(needed // 2 - 2, 1), needed // 2 + 4)
    ]
    attempts += [(_fixed_shifts, needed + 2), (_fixed_shifts, 2 * needed)]
    for choose, count in attempts:
        with contextlib.suppress(np.linalg.LinAlgError):
            if _fit(like or a, samples, choose(like or a, upper, count))[1] <= tol:
                weights = _fit(a, samples, shifts := choose(a, upper, count))[0]
                weights *= middle**-a * np.append(np.full(len(shifts), middle), 1.0)
                return weights[weights > 0], np.append(middle * shifts, np.inf)[weights > 0]
    raise ValueError(f"No rational approximation reaches tol={tol:g} on this mesh: raise tol.")


def _fit(a: float, samples: Floats, shifts: Floats) -> tuple[Floats, float]:
    """Return the weights of these shifts and of a constant term, and the largest relative error."""
    table = np.column_stack([1 / (samples[:, None] + shifts), np.ones(len(samples))])
    table *= samples[:, None] ** a
    scale = table.max(axis=0)
    weights = nnls(table / scale, np.ones(len(samples)), maxiter=200 * len(shifts))[0] / scale
    return weights, float(np.abs(table @ weights - 1).max())


def _hermite_shifts(a: float, upper: float, count: int) -> Floats:
    """Return `count` shifts y for x^(-a) ≈ Σ w / (x + y) on [1 / upper, upper], by interpolation.

    The -y are the poles of the rational function that matches x^(-a) and its derivative at `count`
    Zolotarev nodes. The shifts are computed as the eigenvalues of a Loewner pencil. With fitted
    weights w, they give about twice as many correct digits as the same number of Zolotarev's poles,
    which do not depend on a.
    """
    nodes = nodes_and_poles(1 / upper, upper, count)[0]
    logs = np.log(nodes[:, None] / nodes) / 2 + 1e-20
    # The Loewner matrix pencil (`shifted`, `gram`) holds the divided differences of x^(1 - a) and
    # of x^(-a) at the nodes, scaled so that `gram` has a unit diagonal.
    gram = np.sinh(a * logs) / np.sinh(logs) / a
    shifted = np.sinh((1 - a) * logs) / np.sinh(logs) / a * np.sqrt(np.outer(nodes, nodes))
    # The eigensolver has a small relative error only for the large eigenvalues of the pencil
    # (shifted, gram). So get the small eigenvalues as reciprocals of those of (gram, shifted).
    large, inverse_of_small = eigh(shifted, gram)[0], eigh(gram, shifted)[0][::-1]
    return np.where(large > 1, large, 1 / np.maximum(inverse_of_small, 1))


def _fixed_shifts(a: float, upper: float, count: int) -> Floats:
    """Return shifts y for x^(-a) ≈ Σ w / (x + y) on [1 / upper, upper], with w fitted later.

    One shift is near 0, and the other `count` are the magnitudes of Zolotarev's poles. They are the
    fallback if rounding errors make the shifts from `_hermite_shifts` inaccurate.
    """
    poles = nodes_and_poles(1 / upper, upper, count)[1]
    return np.concatenate([[poles[0] * min(1 - a, 1e-3)], poles])
