"""Every demo runs on two ranks, and what it prints is right."""

import math
import re
import shutil

import mpmath
import numpy as np
import pytest
from problems import ROOT, mittag_leffler, mpirun
from pytest import approx

NUMBER = r"(-?\d[\d.]*(?:e[-+]\d+)?)"
# The yard is a square of side 2, without a quarter and with a square hole of side 0.4.
YARD_AREA, YARD_PERIMETER = 3 - 0.4**2, 8 + 4 * 0.4


def after(label, output):
    return float(re.search(rf"{re.escape(label)}:? {NUMBER}", output)[1])


def printed_rates(output):
    """Return the rates of convergence that a demo prints on lines of their own."""
    return [float(rate) for rate in re.findall(rf"Final rate: {NUMBER}", output)]


def final_rates(output):
    """Return the last rate of each table that a paper's demo prints."""
    tables = [part.strip().splitlines() for part in output.split("\n\n") if " rate" in part]
    return [
        float(
            [line for line in table if re.match(r" *1/\d+ +\S+ +-?\d\.\d\d\b", line)][-1].split()[2]
        )
        for table in tables
    ]


def check_time_space_fractional(output):
    assert after("t = 1", output) < 2.5e-3


def check_multiterm_2d_3d(output):
    assert printed_rates(output) == approx([2, 2], abs=0.05)


def check_mixed_orders(output):
    for name, (a, b) in {"Bagley-Torvik": (2, 1.5), "Basset": (1, 0.5)}.items():
        with mpmath.workdps(30):
            exact = mpmath.invertlaplace(
                lambda z, a=a, b=b: 1 / (z * (z**a + z**b / 2 + 1)), 20, method="dehoog"
            )
        assert after(f"{name}: u(20) =", output) == approx(float(exact), abs=1e-5)
    assert printed_rates(output) == approx([2], abs=0.1)


def check_riesz_2d(output):
    assert min(printed_rates(output)) > 1.95


def check_ball_3d(output):
    assert printed_rates(output) == approx([0.5], abs=0.1)


def check_periodic_patterns(output):
    assert after("of the pattern", output) == approx(after("grows fastest", output), rel=0.2)


def check_million_dofs_3d(output):
    assert after("Dofs", output) > 1e6
    assert max(after(f"t = {time}: relative error", output) for time in (0.5, 2, 8)) < 0.01


def check_three_laplacians(output):
    assert after("integral: u(0) =", output) == approx(2 / np.pi, rel=0.01)
    assert after("axes: u(0) =", output) == approx(1 / 2, rel=0.01)
    # u(0) = Σ 2 / (j² J₁(j)) over the zeros j of J₀.
    zeros = [mpmath.besseljzero(0, k) for k in range(1, 101)]
    sums = np.cumsum([float(2 / (j**2 * mpmath.besselj(1, j))) for j in zeros])
    assert after("spectral: u(0) =", output) == approx(sums[-2:].mean(), rel=0.01)


def check_plume(output):
    # The variance across the flow obeys X' + β D^γ X = 2 D_T.
    assert after("grown by", output) == approx(
        2 * 0.02 * 4 * mittag_leffler(-0.5 * 4**0.4, 0.4, 2), rel=0.01
    )
    assert 99 < after("domain", output) <= 100


def check_creep(output):
    assert after("creep curve", output) < 1e-3


def check_infiltration(output):
    # The inflow is 0.008 m/h over 0.2 m.
    assert after("Water gained", output) == approx(0.0016 * 12**0.8 / math.gamma(1.8), rel=1e-3)


def check_viscoelastic_waves(output):
    assert after("relative error", output) < 3e-4


def check_epidemic(output):
    assert after("changed by", output) < 1e-10
    # The endemic state is I = 3/4.
    assert 0.3 < after("at first,", output) / YARD_AREA < 0.75


def check_obstacle(output):
    assert after("L2 error", output) < 2e-3
    assert after("contact", output) == approx(math.pi * (0.45**2 + 0.15**2 / 2), rel=0.1)


def check_matern(output):
    # The walls' mirror images add 1 / κ of their length to the area.
    assert after("variance", output) == approx(1 + YARD_PERIMETER / 25 / YARD_AREA, abs=0.1)


def check_adaptive_l_shape(output):
    assert 0.4 < after("error is", output) / after("estimated as", output) < 1.3
    assert after("at the rate", output) >= 0.45


def check_river_tracer(output):
    margin = after("±", output)
    assert abs(after("Order", output) - 1.6) < margin < 0.05


def check_order_recovery(output):
    assert (after("Order", output), after("diffusivity", output)) == approx((0.63, 0.1), rel=0.01)


def check_diffusivity_recovery(output):
    assert after("order", output) == approx(0.7, abs=0.01)
    assert after("diffusivity", output) < 0.05


def check_own_kernel(output):
    assert after("L2 error", output) < 1e-3


def check_peridynamic_wave(output):
    assert after("L2 error", output) < 0.03


def check_paper_multiterm(output):
    assert final_rates(output) == approx([1.15, 2, 1.9, 2, 1.13, 1.5], abs=0.06)


def check_paper_riesz(output):
    assert final_rates(output) == approx([1.2, 2, 1.1], abs=0.07)


def check_paper_convection(output):
    assert max(map(float, re.findall(rf"at most {NUMBER}", output))) < 1e-4


def check_paper_hyperbolic(output):
    assert final_rates(output)[:2] == approx([2, 2], abs=0.12)
    finest = [float(error) for error in re.findall(rf"1/64 +{NUMBER}", output)]
    assert finest == approx([3.0520e-5, 2.7850e-5, 4.39e-3], rel=2e-3)


def check_paper_wave(output):
    assert final_rates(output)[4:6] == approx([1, 1], abs=0.02)


MARKS = {
    "time_space_fractional": [pytest.mark.sample, pytest.mark.conda],
    "mixed_orders": [pytest.mark.conda],
}
DEMOS = [
    pytest.param(path.stem, marks=MARKS.get(path.stem, []))
    for path in sorted((ROOT / "demos").glob("*.py"))
]


@pytest.mark.ranks
@pytest.mark.parametrize("name", DEMOS)
def test_demo(name, tmp_path, monkeypatch):
    script, picture = ROOT / "demos" / f"{name}.py", f"{name}_convergence.png"
    if not name.startswith("paper_"):
        # The demo must run alone: copy it, and keep tests/ and demos/ off the child's PYTHONPATH.
        script, picture = shutil.copy(script, tmp_path), f"{name}.png"
        monkeypatch.setattr("problems.ROOT", tmp_path)
    globals()[f"check_{name}"](mpirun(2, script, cwd=tmp_path))
    assert (tmp_path / "output" / picture).stat().st_size > 1000
