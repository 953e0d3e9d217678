"""The published tables. docs/background/validation.md explains each tolerance and each erratum.

Values called reference come from an independent dense implementation of the same scheme.
"""

import numpy as np
import paper_convection
import paper_hyperbolic
import paper_multiterm
import paper_riesz
import paper_wave
import pytest
from pytest import approx
from support.report import rates

FIVE_DIGITS = 6e-5


@pytest.mark.parametrize(("number", "agreement"), [(1, 3e-3), (3, 3e-3), (5, 1e-3)])
def test_multiterm_tables_in_time(number, agreement):
    errors, published = (
        paper_multiterm.table_errors(number),
        list(paper_multiterm.TABLES[number][3]),
    )
    if number == 3:
        assert errors.pop() == approx(4.3425e-6, rel=FIVE_DIGITS)
        published.pop()
    assert errors == approx(published, rel=agreement)


@pytest.mark.parametrize("number", [2, 4])
def test_multiterm_tables_in_space_lie_below_the_true_error(number):
    errors = np.array(paper_multiterm.table_errors(number))
    shortfall = 1 - paper_multiterm.TABLES[number][3] / errors
    assert (shortfall > 0.10).all() and (shortfall < 0.17).all()
    if number == 2:
        assert errors == approx(
            [3.6859e-2, 9.2615e-3, 2.3132e-3, 5.7313e-4, 1.3794e-4], rel=FIVE_DIGITS
        )


def test_multiterm_example_10_matches_the_reference():
    errors = [paper_multiterm.example_10(n) for n in (4, 8, 16, 32)]
    assert errors == approx([9.4621e-2, 3.4812e-2, 1.2509e-2, 4.4309e-3], rel=FIVE_DIGITS)


def test_riesz_examples_match_the_reference_and_the_proven_rates():
    errors = paper_riesz.example_1()[0], paper_riesz.example_2()[0]
    assert errors == approx((9.7652e-5, 1.7582e-4), rel=FIVE_DIGITS)
    in_time = [paper_riesz.example_3(1000, n)[0] for n in (16, 32, 64)]
    assert in_time == approx([3.0933e-4, 1.3577e-4, 5.9290e-5], rel=FIVE_DIGITS)
    in_space, in_energy, _ = zip(
        *(paper_riesz.example_3(n, 1000) for n in (8, 16, 32)), strict=True
    )
    assert in_space == approx((9.9786e-4, 2.4266e-4, 5.8146e-5), rel=FIVE_DIGITS)
    assert rates([8, 16, 32], in_energy) == approx([1.1, 1.1], abs=0.02)


@pytest.mark.parametrize("alpha", paper_convection.TABLE_1)
def test_convection_tables(alpha):
    assert paper_convection.table_1(alpha) == approx(paper_convection.TABLE_1[alpha], rel=1e-4)
    assert paper_convection.table_2(alpha) == approx(paper_convection.TABLE_2[alpha], rel=1e-4)
    if alpha in paper_convection.TABLES_3_TO_5:
        published = np.array(paper_convection.TABLES_3_TO_5[alpha])
        assert paper_convection.table_in_time(alpha) == approx(published, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("case", "reference"),
    [
        ("I", [8.7944e-3, 2.1134e-3, 5.1230e-4]),
        ("II", [9.2869e-3, 2.1825e-3, 5.1111e-4]),
    ],
)
def test_hyperbolic_cases_converge_below_the_published_errors(case, reference):
    counts = paper_hyperbolic.COUNTS[:3]
    errors = np.array([paper_hyperbolic.example_6_1(case, n)[0] for n in counts])
    assert (errors < paper_hyperbolic.CASES[case][1][:3]).all()
    assert (rates(counts, errors) > 2).all()
    assert errors == approx(reference, rel=1e-3)


def test_hyperbolic_example_6_2_runs_with_a_warning():
    with pytest.warns(UserWarning, match="ill-posed"):
        errors = [paper_hyperbolic.example_6_2(n)[0] for n in (4, 8, 16)]
    assert errors == approx([3.45e-2, 1.86e-2, 9.46e-3], rel=3e-3)


@pytest.mark.parametrize("gamma", paper_wave.GAMMAS)
def test_wave_tables(gamma):
    tables = paper_wave.TABLES_1_TO_6
    for number, errors in enumerate(paper_wave.in_space(gamma, [4000] * 2), start=1):
        assert errors == approx(tables[number][gamma][:2], rel=0.02 if number == 1 else 0.025)
    assert paper_wave.in_time(gamma) == approx(
        np.array([tables[5][gamma], tables[6][gamma]]), rel=0.002
    )
    assert paper_wave.coupled(gamma) == approx(np.array(paper_wave.TABLES_7_TO_9[gamma]), rel=0.025)
