import cvxpy as cp
import numpy as np
import pytest

from jaxsdp.cvxpy import JaxSDP


@pytest.mark.parametrize("price", [3.0, -3.0])
def test_limits_that_meet_are_an_equality_whose_multiplier_goes_to_the_side_that_binds(price):
    x = cp.Variable(2)
    low, high = x >= [1, 0], cp.multiply([2, 1], x) <= [2, 5]
    model = cp.Problem(cp.Minimize(price * x[0] + x[1]), [low, high])
    assert model.solve(solver=JaxSDP()) == pytest.approx(price)
    np.testing.assert_allclose(low.dual_value, [max(price, 0), 1], atol=1e-6)
    np.testing.assert_allclose(high.dual_value, [max(-price, 0) / 2, 0], atol=1e-6)
    assert model.solver_stats.extra_stats.matrix()[0].size == 2  # the slacks of x[1] alone
