import numpy as np
import pytest
from everywhere import TERMS, problem
from problems import rate


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", TERMS)
def test_each_term_converges_at_second_order_in_each_place_of_a_mixed_form(name, dim):
    errors = []
    for steps in (80, 160):
        u, stepper, expected = problem(name, dim)
        stepper.run(np.linspace(0, 1, steps + 1))
        errors.append(np.abs(u.x.array - expected.x.array).max())
    assert errors[-1] < 3e-4
    assert rate(errors) > 1.8
