"""A Python function that acts only in a short window of time counts in full."""

import numba
import numpy as np
import pytest
from scipy.stats import norm

from fdbsde import BlackScholes, Problem, solve
from fdbsde.problem import surveyed_times


def paying(rate, dimension):
    """Assets of spot 100, whose mean is paid at maturity, and a payment at this rate between t = 0.6 and 0.62."""
    rate = numba.njit(rate)

    def driver(t, x, y, z):
        return rate(x) if 0.6 < t < 0.62 else 0.0

    model = BlackScholes(dimension=dimension, spot=100, volatility=0.2)
    return Problem(model=model, maturity=1, terminal="mean(x)", driver=driver)


# Margrabe's formula, at the middle of the window.
EXCHANGE = 100 * (2 * norm.cdf(0.1 * np.sqrt(2 * 0.61)) - 1)


@pytest.mark.parametrize(
    ("rate", "dimension", "paid"),
    [(lambda x: 50.0, 1, 1), (lambda x: 0.5 * x[0], 2, 1), (lambda x: 50 * max(x[0] - x[1], 0.0), 2, EXCHANGE)],
)
def test_fd_steps_through_the_window(rate, dimension, paid):
    found = solve(paying(rate, dimension), "fd")
    assert abs(found.value - 100 - paid) <= found.error + 1e-9 < 0.02


@pytest.mark.parametrize(("dimension", "high", "low"), [(4, 0, 1), (4, 1, 0), (4, 3, 1), (10, 0, 8)])
def test_the_survey_sees_a_spread_of_any_two_coordinates(dimension, high, low):
    equation = paying(lambda x: max(x[high] - x[low] - 20, 0.0), dimension).equation
    times = surveyed_times([equation.driver], equation.dynamics, 1.0)
    assert times == pytest.approx([0.6, 0.62], abs=1e-9)
