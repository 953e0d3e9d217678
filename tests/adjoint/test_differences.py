import numpy as np
import pytest
from fitting import CASES, direction_for, paired, values


@pytest.mark.parametrize("name", CASES)
def test_gradients_match_differences_of_plain_runs(name):
    case = CASES[name]()
    # An earlier call, at another point, must leave no trace.
    values(case.controls[0])[...] *= 0.875
    case.gradient()
    values(case.controls[0])[...] /= 0.875
    value, gradients = case.gradient()
    assert value == pytest.approx(case.value(), rel=1e-9)
    for number, (control, gradient) in enumerate(zip(case.controls, gradients, strict=True)):
        direction, h = direction_for(control), 1e-4
        slope = paired(gradient, direction)
        up, down, further = (case.moved(control, k * h * direction) for k in (1, -1, 4))
        assert slope == pytest.approx((up - down) / (2 * h), rel=1e-6, abs=0), number
        remainders = np.abs([up - value - h * slope, further - value - 4 * h * slope])
        if remainders[0] > 1e-10 * abs(value):
            assert np.log(remainders[1] / remainders[0]) / np.log(4) == pytest.approx(2, abs=0.1)
