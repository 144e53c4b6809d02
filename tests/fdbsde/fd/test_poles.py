"""A terminal function whose mean is infinite gets no value."""

import pytest

from fdbsde import Brownian, Problem, SolverError, solve


def posed(terminal, dimension):
    return Problem(model=Brownian(dimension=dimension), maturity=1, terminal=terminal)


@pytest.mark.parametrize(
    ("terminal", "dimension"),
    [("1/abs(x[0] - 0.1)", 3), ("1/(x[0] + x[1] - 0.1)^2", 2), ("1/(x[0] - x[1])", 2), ("abs(x[1] - 2)^(-1.5)", 2)],
)
def test_a_pole_without_a_mean_is_refused(terminal, dimension):
    with pytest.raises(SolverError, match="has a pole at x = "):
        solve(posed(terminal, dimension))


@pytest.mark.parametrize("terminal", ["abs(x[0] - 0.1)^(-0.5)", "sin(x[0] - 0.1)/(x[0] - 0.1)", "1/(1 + x[0]^2)"])
def test_a_denominator_that_leaves_a_mean_is_not(terminal):
    assert solve(posed(terminal, 2), "fd", points=33, steps=8, estimate_error=False).value > 0
