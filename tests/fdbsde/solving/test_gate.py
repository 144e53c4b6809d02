"""No failure leaves `solve` as an answer, and no sound answer is stopped."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdbsde
from fdbsde import SDE, Brownian, Discount, Exercise, Linear, Problem, SolverError, ToleranceError, solve
from fdbsde.problem.comparison import comparison_bounds
from fdbsde.runtime import memory
from fdbsde.solving import Estimate, Method
from validation import exact


@dataclass(frozen=True, kw_only=True)
class Says(Method):
    name = "says"
    supports = fdbsde.FiniteDifferences.supports
    value: float = 0.0
    error: float = 0.0

    def estimate(self, problem, goal, seed):
        return Estimate(value=self.value, error=self.error, sources=("space",), z=np.zeros(1), delta=np.zeros(1))


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (math.nan, 0.1, "gave nan"),
        (5, math.inf, "cannot bound"),
        (5, math.nan, "cannot bound"),
        (-0.01, 0.001, "no less than 0"),
        (-2.6e85, 3e85, "no less than 0"),
        (100.5, 0.1, "no more than 100"),
    ],
)
def test_a_failure_raises_without_a_tolerance(option, value, error, message):
    with pytest.raises(SolverError, match=message) as raised:
        solve(option("max(K - x, 0)"), Says(value=value, error=error))
    assert (raised.value.solution is not None) == (message == "cannot bound")


def test_a_value_within_its_error_of_a_bound_passes(option):
    assert solve(option(), Says(value=-1e-9, error=1e-8)).value == -1e-9
    assert math.isnan(solve(option(), Says(value=-1e-3, estimate_error=False)).error)
    with pytest.raises(ToleranceError, match="the error is unknown"):
        solve(option(), Says(value=5, error=math.inf), tol=1)


@given(
    terminal=st.sampled_from(["tanh(x) + 2", "-1 - (x > 0)", "sin(3*x)", "0.5", "-exp(-x**2)"]),
    driver=st.sampled_from(["a*y", "a + abs(z)", "a*max(y, 0) - 1", "a*sin(y + x)", "a*cos(x)*y + t", "a*tanh(y)*z"]),
    a=st.floats(-2, 2),
    exercise=st.sampled_from([None, Exercise(2, "cos(x)"), Exercise([0.5], "x")]),
)
def test_the_bounds_hold_the_solution(terminal, driver, a, exercise):
    keys = {"terminal": terminal, "driver": driver, "exercise": exercise}
    problem = Problem(model=Brownian(), maturity=1.5, parameters={"a": a}, **keys)
    least, most = comparison_bounds(problem.equation)
    found = fdbsde.FiniteDifferences().run(problem, 1e-3, None)
    assert least - 1e-3 <= found.value <= most + 1e-3


def test_a_shortage_of_memory_names_less_than_is_needed(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 24.6e9)
    assert memory.shortage(22.5e9) == "needs 22.5 GB of memory, and 22.1 GB can be used"


def test_a_state_that_is_not_traded_is_discounted_or_warned_of():
    keys = {"model": Brownian(start=100, volatility=0.2), "maturity": 1, "terminal": "max(x - 100, 0)"}
    solution = solve(Problem(**keys, driver=Discount(rate=0.05)))
    assert solution.value == pytest.approx(math.exp(-0.05) * exact.bachelier_call(100, 0.2, 100), abs=solution.error)
    with pytest.warns(UserWarning, match='traded asset.*"discount"'):
        traded = Problem(**keys, driver=Linear(rate=0.05))
    assert solve(traded).value == pytest.approx(100 * -math.expm1(-0.05), abs=1e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Problem(**keys | {"model": SDE(start=100, drift="0.05*x", diffusion=20)}, driver=Linear(rate=0.05))
