"""Dated conditions other than exercise, through terms of a contract that only these tests have."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from fdbsde import SDE, BlackScholes, Coherent, Exercise, Linear, Problem, SolverError, solve
from fdbsde.problem.conditions import Condition
from fdbsde.problem.schedule import Term, read_dates
from validation import exact

RATE, VOLATILITY = 0.05, 0.2


@dataclass(frozen=True)
class Update(Term):
    formula: str
    dates: Any

    def condition(self, scope, terminal):
        update = scope.function("update", self.formula, "t x y", ("t x y",))
        return Condition(update, read_dates(scope, "dates", self.dates))


@dataclass(frozen=True, kw_only=True)
class Contract(Problem):
    first: Update | None = None
    second: Update | None = None


def contract(first=None, second=None, **keys):
    model = BlackScholes(spot=100, drift=RATE, volatility=VOLATILITY)
    defaults = {"model": model, "maturity": 1, "terminal": "max(x - 100, 0)", "driver": Linear(rate=RATE)}
    return Contract(first=first, second=second, **defaults | keys)


def call(x, left):
    return exact.black_scholes(1, x, 100, left, RATE, VOLATILITY)[0]


def value_of(payment, date, switch=100):
    """The price of payment(x, the call's value) at one date, by quadrature on each side of a switch."""
    mean, deviation = math.log(100) + (RATE - VOLATILITY**2 / 2) * date, VOLATILITY * math.sqrt(date)

    def integrand(w):
        x = math.exp(mean + deviation * w)
        return payment(x, call(x, 1 - date)) * norm.pdf(w)

    return math.exp(-RATE * date) * quad(integrand, -9, 9, points=[(math.log(switch) - mean) / deviation], limit=200)[0]


def check(problem, truth, tol):
    assert solve(problem, "lattice", tol=tol).value == pytest.approx(truth, abs=tol)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"driver": Coherent(rate=RATE, aversion=0)},
        {"exercise": Exercise("american")},
        {"exercise": Exercise(2)},
        {"model": SDE(start=100, drift="0.05*x", diffusion="0.2*x")},
    ],
    ids=["theta", "dual", "american", "bermudan", "sde"],
)
def test_coupons_at_different_sets_of_dates(keys):
    """A call without dividends is never exercised early."""
    early, late = [0, 0.25, 0.5], [0.5, 0.75, 1]
    coupons = sum(2 * math.exp(-RATE * t) for t in early) + sum(3 * t * math.exp(-RATE * t) for t in late)
    check(contract(Update("y + 2", early), Update("y + 3*t", late), **keys), call(100, 1) + coupons, 2e-3)


def test_conditions_act_in_order_and_exercise_last():
    add, cap = Update("y + 2", [0.5]), Update("min(y, 12)", [0.5])
    check(contract(add, cap), value_of(lambda x, y: min(y + 2, 12), 0.5), 1e-3)
    check(contract(cap, add), value_of(lambda x, y: min(y, 12) + 2, 0.5), 1e-3)
    truth = value_of(lambda x, y: max(min(y, 12), x - 100), 0.5, switch=112)
    check(contract(cap, exercise=Exercise([0.5])), truth, 1e-3)


def test_a_knock_out_is_smoothed():
    problem = contract(Update("where(x < 117, y, 0)", [0.5]))
    truth = value_of(lambda x, y: y if x < 117 else 0, 0.5, switch=117)
    check(problem, truth, 1e-3)
    for steps in (200, 202, 204):  # Unsmoothed, the errors are 0.44, -0.05 and 0.39.
        solution = solve(problem, "lattice", steps=steps, smoothing=True, estimate_error=False)
        assert solution.value == pytest.approx(truth, abs=0.01)


def test_a_condition_at_the_start_is_not_smoothed():
    check(contract(Update("where(x < 100.01, y, 0)", [0])), call(100, 1), 1e-4)


def test_an_american_holder_exercises_before_a_charge():
    problem = contract(Update("y - 1000", [0.5]), exercise=Exercise("american"))
    check(problem, call(100, 0.5), 1e-2)


def test_the_surface_jumps_at_a_coupon():
    solution = solve(contract(Update("y + 2", [0.5])), "lattice", steps=200, estimate_error=False)
    found = [solution.u(t, 100) - call(100, 1 - t) for t in (0.499, 0.5, 0.501)]
    assert np.ravel(found) == pytest.approx([2, 2, 0], abs=0.05)


def test_a_condition_that_is_not_finite_is_named():
    with pytest.raises(SolverError, match=r"condition of a term is NaN at t = 0\.5"):
        solve(contract(Update("y + sqrt(x - 90)", [0.5])), "lattice")
