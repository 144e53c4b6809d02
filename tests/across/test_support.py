"""Every feature by every method: it agrees with `fd`, or it is refused in favour of a method that takes it."""

import dataclasses
import math
import re
from pathlib import Path

import pytest

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Event, Exercise, Linear, Margin, Problem, UnsupportedError, solve
from fdbsde.formulas.tree import Y
from fdbsde.problem import features
from fdbsde.problem.conditions import Condition
from fdbsde.problem.schedule import Term, read_dates
from fdbsde.solving.method import METHODS, method_class, support_table


@dataclasses.dataclass(frozen=True)
class Rule(Term):
    dates: object
    update: str

    def condition(self, scope, terminal):
        return Condition(scope.scalar("rule.update", self.update, "t x y"), read_dates(scope, "rule.dates", self.dates))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extended(Problem):
    rule: Rule | None = None
    regime: float | None = None


def margin(reference):
    return Margin(rate=0.08, spread=0.5, level=0.99, period=0.1, reference=reference)


def put(**changes):
    model = BlackScholes(spot=100, drift=0.08, volatility=0.2)
    keys = {"model": model, "maturity": 1, "terminal": "max(110 - x, 0)", "driver": Linear(rate=0.08)}
    return Extended(**keys | changes)


DEFAULT = {"dead": fdbsde.Mode(count=2, intensities=[[0, 0.5], [0, 0]])}
RIGHT = {"left": fdbsde.Mode(count=2, start=1)}
USE = {"choose": {"use": [0, 1]}, "pays": "use*(100 - x)", "modes": {"left": "left - use"}}
# Each feature moves the value by far more than any method's error, so that none can pass by ignoring it.
WITH_FEATURE = {
    features.GAUSSIAN_MODEL: put(),
    features.GENERAL_MODEL: put(model=SDE(start=100, drift="0.08*x", diffusion="3*sqrt(x)"), driver="-0.08*y"),
    features.TIMED_MODEL: put(model=BlackScholes(spot=100, drift=0.08, volatility="0.2 + 0.2*t")),
    features.BERMUDAN_EXERCISE: put(exercise=Exercise(4)),
    features.AMERICAN_EXERCISE: put(exercise=Exercise("american")),
    features.PAYMENTS: put(events=[Event(2, pays=2)]),
    features.STATE_EVENTS: put(events=[Event([0.5], state="0.9*x")]),
    features.DATED_CANCELLATION: put(cancel=Cancel(2, 12)),
    features.AMERICAN_CANCELLATION: put(cancel=Cancel("american", 12)),
    features.DATED_KNOCK_OUT: put(barrier=Barrier(lower=90, dates=2)),
    features.CONTINUOUS_KNOCK_OUT: put(barrier=Barrier(lower=90)),
    features.KNOCK_IN: put(barrier=Barrier(lower=80, kind="in")),
    features.DATED_CONDITION: put(rule=Rule(2, "min(y, 12)")),
    features.CONTROLLED_NOISE: put(
        model=BlackScholes(spot=100, drift=0.08, volatility="s"),
        control=fdbsde.Control(goal="min", variables={"s": [0.1, 0.2]}),
    ),
    features.PRICE_JUMPS: put(jumps=fdbsde.MertonJumps(intensity=0.5, mean=-0.2, deviation=0.2)),
    features.EXOGENOUS_MARGIN: put(driver=margin("exogenous")),
    features.CVAR_MARGIN: put(driver=margin("cvar")),
    features.MODES: put(terminal="max(110 - x, 0)*(1 - dead)", modes=DEFAULT),
    features.MODES_IN_MODEL: put(model=BlackScholes(spot=100, drift=0.08, volatility="0.2 + 0.3*dead"), modes=DEFAULT),
    features.DATED_CHOICES: put(modes=RIGHT, events=[Event(2, **USE)]),
    features.AMERICAN_CHOICES: put(modes=RIGHT, events=[Event("american", **USE)]),
    features.FURTHER_EQUATIONS: put(
        driver="-0.08*y + 0.05*share", equations={"share": fdbsde.FurtherEquation(terminal="x")}
    ),
}


def pair(feature, method):
    """Each of these takes ten seconds or more."""
    lasting = method in ("regression", "stratified", "nested") and ("knock-out" in feature or "exogenous" in feature)
    slow = lasting or (method == "nested" and "exercise" in feature)
    return pytest.param(feature, method, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("feature", "method"), [pair(each, name) for each in features.FEATURES for name in list(METHODS)[1:]]
)
def test_a_method_agrees_with_fd_or_refuses(feature, method):
    problem = WITH_FEATURE[feature]
    assert feature in problem.features()
    if feature not in method_class(method).supports:
        first = next(each for each in problem.features() if each not in method_class(method).supports)
        with pytest.raises(UnsupportedError, match=re.escape(f"{method} does not take {first}; use method fd")):
            solve(problem, method)
        return
    truth = solve(problem, "fd", tol=1e-3)
    found = solve(problem, method, seed=1)
    # A sampling error is a 95% bound, and this is one of forty comparisons. `bounds` omits the error of its 40 steps.
    assert abs(found.value - truth.value) <= 1.7 * found.error + truth.error + 0.05 * len(found.omits)
    if feature != features.GAUSSIAN_MODEL:
        plain = solve(put(), "fd", tol=1e-3).value
        assert abs(found.value - truth.value) < abs(found.value - plain) / 2


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_key_that_no_method_knows_is_refused_by_all(method):
    with pytest.raises(UnsupportedError, match="does not take the key 'regime'"):
        solve(put(regime=0.5), method)


def test_a_feature_is_refused_beyond_its_dimensions():
    with pytest.raises(UnsupportedError, match="heston or sde model in one dimension only; use method fd"):
        solve(fdbsde.load("heston-american-put"), "lattice")


def test_the_manual_has_the_declarations():
    assert support_table() in (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("dimension", [1, 2])
def test_conditions_act_in_order_on_any_date(dimension):
    """A fee on each date, with 0 and maturity among them. The holder decides knowing that it is due."""

    @dataclasses.dataclass(frozen=True)
    class Fee(Term):
        def condition(self, scope, terminal):
            return Condition(Y - 2, (0.0, 0.1 + 0.2, 1.0))

    model = BlackScholes(spot=100, drift=0.08, volatility=0.2, dimension=dimension)
    fees = put(model=model, terminal="x[0]", rule=Fee())
    expected = 100 - 2 * (1 + math.exp(-0.08 * 0.3) + math.exp(-0.08))
    solution = solve(fees, "fd", tol=1e-4)
    assert solution.value == pytest.approx(expected, abs=solution.error + 1e-12)
    assert solution.u(0, 100 if dimension == 1 else [100, 100]) == pytest.approx(expected, abs=1e-3)
    leaving = dataclasses.replace(fees, exercise=Exercise([0.3], "x[0]"))
    assert leaving.equation.schedule.dates == (0.0, 0.3)
    assert solve(leaving, "fd", tol=1e-4).value == pytest.approx(98, abs=1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_knock_out_on_one_date_has_its_closed_form(dimension):
    model = fdbsde.Brownian(dimension=dimension)
    problem = put(model=model, terminal="1 + x[0]", driver=0, rule=Rule([0.25], "where(x[0] < 0.2, y, 0)"))
    below = (1 + math.erf(0.4 / math.sqrt(2))) / 2
    expected = below - 0.5 * math.exp(-0.08) / math.sqrt(2 * math.pi)
    solution = solve(problem, "fd", tol=1e-4)
    assert solution.value == pytest.approx(expected, abs=solution.error)


def test_the_greeks_see_a_condition_at_time_0():
    plain, scaled = (solve(each, "fd", tol=1e-5) for each in (put(), put(rule=Rule([0], "y**2/2 + x"))))
    assert scaled.delta[0] == pytest.approx(plain.value * plain.delta[0] + 1, abs=1e-3)
    assert scaled.gamma[0, 0] == pytest.approx(plain.value * plain.gamma[0, 0] + plain.delta[0] ** 2, abs=1e-3)
    assert solve(put(terminal="max(130 - x, 0)", exercise=Exercise([0, 1])), "fd").delta[0] == -1


@pytest.mark.parametrize("method", ["fd", "lattice"])
def test_a_barrier_at_time_0_sees_the_start_itself(method):
    assert solve(put(terminal=1, rule=Rule([0], "where(x > 100, y, 0)")), method).value == 0


def test_auto_comes_to_the_lattice_when_no_other_takes_a_problem():
    model = BlackScholes(spot=100, volatility=0.2, dimension=4)
    solution = solve(put(model=model, terminal=1, driver=0, rule=Rule(2, "y + 1")), tol=1e-3)
    assert (solution.method, solution.value) == ("lattice", pytest.approx(3))


def test_cvar_margin_does_not_take_a_payment_for_a_loss():
    with pytest.raises(UnsupportedError, match="beside a dated condition"):
        solve(put(driver=margin("cvar"), rule=Rule(2, "y + 1")))


def test_a_term_that_is_not_a_field_is_not_ignored():
    class Undecorated(Problem):
        rule: Rule = Rule(2, "y + 1")

    with pytest.raises(fdbsde.InputError, match="not a field"):
        Undecorated(model=fdbsde.Brownian(), maturity=1, terminal=1)
