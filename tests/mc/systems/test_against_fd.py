"""Systems of every shape by regression, against finite differences, which share no discretisation with it."""

import numpy as np
import pytest

import fdbsde
from fdbsde import Barrier, BlackScholes, Cancel, Event, Exercise, FurtherEquation, Mode, Problem, solve

REGIMES = {"wild": Mode(count=2, intensities=[[0, 1], [3, 0]])}
CALL = FurtherEquation(terminal="max(x - 100, 0)", driver="-0.05*y", maturity=1.5)


def put(volatility=0.25, **keys):
    model = BlackScholes(spot=100, drift=0.05, volatility=volatility)
    return Problem(**{"model": model, "maturity": 1, "terminal": "max(100 - x, 0)", "driver": "-0.05*y", **keys})


def use_right(**keys):
    stated = {"dates": 4, "choose": {"use": [0, 1]}, "pays": "use*(100 - x)", "modes": {"left": "left - use"}}
    return {"terminal": 0, "events": [Event(**stated | keys)]}


RIGHTS = {"left": Mode(count=3, start=2)}
SHAPES = {
    "regimes in the model": lambda: put("0.15 + 0.3*wild", modes=REGIMES),
    "intensities in t and x": lambda: put(
        driver="-(0.02 + 0.3*wild)*y", modes={"wild": Mode(count=2, intensities=[[0, "(1 + t)*100/x"], [1, 0]])}
    ),
    "rights and regimes": lambda: put("0.15 + 0.3*wild", modes=REGIMES | RIGHTS, **use_right()),
    "the other side's rights": lambda: put(modes=RIGHTS, **use_right(pays="use*(x - 100)", goal="min")),
    "a choice at the start": lambda: put(modes=RIGHTS, **use_right(dates=[0, 0.5, 1], pays="use*(130 - x)")),
    "a choice of the volatility": lambda: put(
        "0.1 + 0.2*wild",
        modes={"wild": Mode(count=2)},
        events=[Event(dates=[0.25, 0.5], choose={"to": [0, 1]}, pays="-to", modes={"wild": "to"})],
    ),
    "a withdrawal": lambda: put(
        terminal="x",
        driver="-0.05*y + 0.1*z[0]",
        modes=RIGHTS,
        events=use_right(pays="40*use", state="max(x - 40*use, 0)")["events"],
    ),
    "a range": lambda: put(
        events=[Event(dates=[0.5], choose={"q": {"low": 0, "high": 20}}, pays="-0.02*q**2", state="max(x - q, 0)")]
    ),
    "a dividend and a flag": lambda: put(
        terminal="hit*max(100 - x, 0)",
        modes={"hit": Mode(count=2)},
        events=[Event(dates=4, state="0.99*x", modes={"hit": "max(hit, x < 85)"})],
    ),
    "a carried equation": lambda: put(
        modes=RIGHTS, equations={"unused": FurtherEquation(terminal="left", driver=0, quantity=-2)}, **use_right()
    ),
    "a payment that reads": lambda: put(
        "0.15 + 0.3*wild",
        modes=REGIMES,
        events=[Event(dates=2, pays="0.1*max(call - 10, 0)")],
        equations={"call": CALL},
        terminal="call",
    ),
    "a main equation that matures today": lambda: put(maturity=0, terminal="call", equations={"call": CALL}),
    "exercise into another": lambda: put(exercise=Exercise(3, "call - 5"), equations={"call": CALL}),
    "a follower": lambda: put(
        driver="-0.05*y - 0.02*cash",
        exercise=Exercise(3),
        equations={
            "cash": FurtherEquation(terminal="100*(x < 100)", driver="-0.05*y", follows="main", on_exercise=100)
        },
    ),
    "rights of both parties": lambda: put(
        "0.15 + 0.3*wild", modes=REGIMES, exercise=Exercise(4), cancel=Cancel(4, "max(100 - x, 0) + 4")
    ),
    "a knock-out on dates": lambda: put(modes=RIGHTS, barrier=Barrier(lower=75, dates=4, rebate=3), **use_right()),
    "a knock-out at any time": lambda: put(
        "0.15 + 0.3*wild", modes=REGIMES, barrier=Barrier(upper="115 + 10*wild", rebate=2)
    ),
    "exercise at any time": lambda: put("0.15 + 0.3*wild", modes=REGIMES, exercise=Exercise("american")),
    "a stiff coupling": lambda: put(
        driver="3000*(other - y) + 0.1*abs(y - 5)",
        equations={"other": FurtherEquation(terminal="x/10", driver="1000*(main - y)")},
    ),
    "a hedge in the driver": lambda: put(
        driver="-0.05*y + 0.2*abs(z[0] + z_of(call)[0]) + 0.02*x*grad[0]", equations={"call": CALL}
    ),
}
SLOW = ("exercise at any time", "a knock-out at any time", "rights and regimes", "a range")


@pytest.mark.parametrize("shape", [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in SHAPES])
def test_each_equation_and_delta_are_within_their_errors(shape):
    problem = SHAPES[shape]()
    truth, found = solve(problem, "fd", tol=2e-3), solve(problem, "regression", tol=0.03, seed=1)
    assert not found.omits
    assert found.equations.keys() == truth.equations.keys()
    # A sampling error is a 95% bound, and these are some fifty comparisons.
    for name, own in found.equations.items():
        other = truth.equations[name]
        assert abs(own["value"] - other["value"]) <= 1.7 * own["error"] + other["error"]
    assert np.abs(found.delta - truth.delta) <= 1.7 * found.delta_error + truth.delta_error
    assert found.delta_error < 0.05


def test_the_surface_has_each_mode_and_the_best_choice():
    problem, x = SHAPES["a carried equation"](), np.array([70.0, 90.0, 120.0])
    truth, found = solve(problem, "fd", tol=2e-3), solve(problem, "regression", tol=0.01, seed=1)
    for t, left in ((0.0, 2), (0.25, 2), (0.5, 1), (0.6, 1)):
        own, other = (each.at(t, x, modes={"left": left}) for each in (found, truth))
        assert own.u == pytest.approx(other.u, abs=0.5)
        assert own.delta == pytest.approx(other.delta, abs=0.1)
        np.testing.assert_array_equal(own.choice["use"], other.choice["use"])
    assert found.u(0.5, 130, equation="unused") == pytest.approx(truth.u(0.5, 130, equation="unused"), abs=0.1)


def test_sensitivities_are_within_their_errors():
    problem = put("calm + 0.3*wild", modes=REGIMES, parameters={"calm": 0.15})
    wanted = ["calm", "T"]
    truth = solve(problem, "fd", tol=1e-4, sensitivities=wanted).sensitivities
    found = solve(problem, "regression", tol=0.03, seed=1, sensitivities=wanted).sensitivities
    for name in wanted:
        assert abs(found[name]["value"] - truth[name]["value"]) <= 1.7 * found[name]["error"] + truth[name]["error"]
        assert found[name]["error"] < 0.05 * abs(truth[name]["value"])


@pytest.mark.slow
def test_a_basis_that_lacks_a_feature_shows_in_the_error():
    """One cell cannot place the boundary of exercise, and the dual bound must say so."""
    model = BlackScholes(spot=100, drift=0.05, dividend=0.1, volatility=[0.2, 0.35], correlation=-0.3)
    problem = put(model=model, modes=RIGHTS, **use_right(pays="use*(max(x) - 100)"))
    truth = solve(problem, "fd", tol=0.01)
    poor = solve(problem, fdbsde.Regression(cells=1, paths=4096), seed=1)
    good = solve(problem, "regression", tol=0.03, seed=1)
    assert poor.diagnostics["dual_gap"] > 5 * good.diagnostics["dual_gap"]
    for found in (poor, good):
        assert abs(found.value - truth.value) <= 1.3 * found.error + truth.error
