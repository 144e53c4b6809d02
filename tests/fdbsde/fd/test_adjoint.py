"""Sensitivities by the adjoint: against closed forms, against differences, and where it must stand aside."""

import datetime
from unittest import mock

import numpy as np
import pytest

import fdbsde
from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Cancel,
    Curve,
    Discount,
    Event,
    Exercise,
    Funding,
    Linear,
    MertonJumps,
    Problem,
    solve,
)
from fdbsde.fd.greeks import sensitivities
from fdbsde.fd.greeks.adjoint import trail
from fdbsde.problem import statement
from validation.greeks import buckets

AMERICAN = Exercise("american")
RATES = Curve(kind="zero-rates", times=[0.3, 0.7, 1.5], values=[0.03, 0.04, 0.045])
DAILY = np.arange(1, 251) / 250


def put(**keys):
    stated = {
        "model": BlackScholes(spot=100, drift="r", volatility=0.2),
        "maturity": 1,
        "terminal": "max(100 - x, 0)",
        "driver": Linear(rate="r"),
        "curves": {"r": RATES},
    }
    return Problem(**stated | keys)


def rates(kind, times, values):
    return {"r": Curve(kind=kind, times=times, values=values)}


def arrays(solution, name):
    return (np.array(solution.sensitivities[name][key], dtype=float) for key in ("value", "error"))


def by_adjoint(problem, name, **options):
    with mock.patch.object(sensitivities, "by_differences", side_effect=AssertionError("by differences")):
        return arrays(solve(problem, "fd", sensitivities=[name], **{"tol": 1e-3} | options), name)


def by_differences(problem, name, **options):
    with mock.patch.object(sensitivities, "by_adjoint", lambda shifts, *_: [None] * len(shifts)):
        return arrays(solve(problem, "fd", sensitivities=[name], **{"tol": 1e-3} | options), name)


@pytest.mark.parametrize("seeds", [range(0, 48, 2), pytest.param(range(1, 17, 2), marks=pytest.mark.slow)])
def test_the_errors_of_buckets_cover_random_problems_and_are_sharp(seeds):
    found = [each for seed in seeds for each in buckets.readings(seed)]
    given = [each for each in found if each.given]
    assert len(given) > 0.97 * len(found)
    assert np.mean([each.covered for each in given]) >= 0.99
    assert max(each.outcome.miss for each in given) < 5
    assert np.median([each.error / each.miss for each in given if each.miss]) < 300


SURFACE = Curve(kind="surface", times=[0, 0.6], states=[85, 100, 120], values=[[0.25, 0.2, 0.18], [0.23, 0.21, 0.2]])
BOND = {"terminal": 100, "maturity": 3, "driver": Discount(rate="x + r")}
SHORT_RATE = SDE(start=0.03, drift="0.5*(0.04 - x)", diffusion="0.1*sqrt(x)")
MONTH_ENDS = [datetime.date(2027, *day) for day in ((1, 15), (3, 30), (3, 31), (9, 1))]
SERVED = {
    "American": (put(exercise=AMERICAN), "r"),
    "Bermudan, also today": (put(exercise=Exercise([0, 0.25, 0.5, 0.75])), "r"),
    "game": (put(exercise=AMERICAN, cancel=Cancel("american", "max(100 - x, 0) + 7")), "r"),
    "dividend": (put(exercise=Exercise(4), events=[Event([0.5], state="x - 3", pays="0.01*x")]), "r"),
    "dividend beside a barrier": (put(barrier=Barrier(lower=80), events=[Event([0.4], state="x - 3")]), "r"),
    "state that jumps": (put(events=[Event([0.4], state="where(x > 105, x - 8, x)")]), "r"),
    "moving barrier": (put(barrier=Barrier(upper="110 + 10*t")), "model.volatility"),
    "dated barrier": (put(barrier=Barrier(upper=110, dates=3, rebate=2), events=[Event(3, pays="x > 110")]), "r"),
    "rebate": (put(barrier=Barrier(upper=110, rebate=2)), "barrier.rebate"),
    "coupon": (put(events=[Event([0, 0.5, 1], pays="c*(x > 95)")], parameters={"c": 2}), "c"),
    "coupon from the curve": (put(events=[Event([0.3, 0.5, 1], pays="100*r")]), "r"),
    "notional": (put(terminal="n*max(100 - x, 0)", exercise=AMERICAN, parameters={"n": 2}), "n"),
    "entries of a list": (put(driver="-(r + a[0])*y + a[1]*x", parameters={"a": [0.01, 0.02]}), "a"),
    "two rates": (put(terminal="abs(x - 100)", driver=Funding(lend="r", borrow=0.09)), "r"),
    "quadratic driver": (put(driver="-r*y + 0.02*z^2"), "model.volatility"),
    "moving mesh": (put(model=BlackScholes(spot=100, drift="r - 0.3", volatility=0.1), driver="-r*y"), "r"),
    "start beside a kink": (put(terminal="max(100.00001 - x, 0)"), "r"),
    "short rate": (put(model=SHORT_RATE, **BOND, events=[Event(3, pays=7)], cancel=Cancel([1, 2], 107)), "r"),
    "surface": (put(model=SDE(start=100, diffusion="v*x"), driver=0, curves={"v": SURFACE}), "v"),
    "flat steps": (put(exercise=AMERICAN, curves=rates("steps", [0.2, 0.5, 0.6], [0.05] * 3)), "r"),
    "flat line": (put(curves=rates("linear", [0.2, 0.5, 1.2], [0.05] * 3)), "r"),
    "quote for today": (put(curves=rates("zero-rates", [0, 0.4, 0.8], [0.01, 0.03, 0.04])), "r"),
    "only a quote for today": (put(curves=rates("zero-rates", [0], [0.03])), "r"),
    "quotes that share a time": (
        put(curves=rates("zero-rates", MONTH_ENDS, [0.02, 0.03, 0.04, 0.05]), today="2026-11-30", day_count="30/360"),
        "r",
    ),
}


@pytest.mark.parametrize("case", SERVED)
def test_it_agrees_with_differences(case):
    (value, error), (expected, allowed) = by_adjoint(*SERVED[case]), by_differences(*SERVED[case])
    # Differences withhold one bucket of those that share a time.
    given = ~np.isnan(expected)
    assert np.all((np.abs(value - expected) <= np.minimum(error + allowed, 2e-3 * np.abs(value).max()))[given])
    assert error.max() <= 5 * np.nanmax(allowed)


@pytest.mark.parametrize("options", [{}, {"omega": 1}, {"omega": 0, "steps": 800}, {"damping": 0}, {"width": 2}])
@pytest.mark.parametrize("terms", [{}, {"exercise": Exercise(3)}, {"barrier": Barrier(upper=115)}])
def test_it_is_the_derivative_of_the_scheme_itself(options, terms):
    # This rate moves no node, so both ways differentiate the same discrete equation.
    problem = put(model=BlackScholes(spot=100, drift=0.05, volatility=0.2), driver="-r*y*x/100", **terms)
    sizes = {"tol": None, "points": 41, "steps": 24, "estimate_error": False} | options
    (value, _), (expected, _) = by_adjoint(problem, "r", **sizes), by_differences(problem, "r", **sizes)
    assert value == pytest.approx(expected, abs=2e-3 if "exercise" in terms else 1e-6)


def test_a_grid_too_large_to_keep_is_solved_again_in_legs():
    problem = put(exercise=AMERICAN, events=[Event([0.5], state="x - 3")], curves=rates("steps", [0, 0.4], [0.05] * 2))
    whole, _ = by_adjoint(problem, "r")
    with mock.patch.multiple(trail, _LEG_VALUES=1400, _KEPT_VALUES=3000):
        assert next(by_adjoint(problem, "r")) == pytest.approx(whole, rel=1e-10)


def test_buckets_of_a_flat_curve_are_resolved_though_narrower_than_a_step():
    # The payment at time t is worth 100 t exp(-0.05 t) dt, and falls by t times that with the zero rate for t.
    problem = put(terminal=0, driver="-r*y + 100*t", curves=rates("zero-rates", DAILY, [0.05] * 250))
    value, error = by_adjoint(problem, "r")
    points, weights = np.polynomial.legendre.leggauss(8)
    hat = (1 - np.abs(np.append(points - 1, points + 1)) / 2) * np.tile(weights, 2) / 500
    t = DAILY[:-1, None] + np.append(points - 1, points + 1) / 500
    truth = -DAILY[:-1] * ((100 * t * np.exp(-0.05 * t)) @ hat)
    assert np.all(np.abs(value[:-1] - truth) <= error[:-1])
    assert np.all(error[10:-1] < 1e-3 * np.abs(truth[10:]))


def test_daily_buckets_of_an_american_put_hold_between_the_boundarys_crossings():
    problem = put(exercise=AMERICAN, curves=rates("zero-rates", DAILY[1::2], [0.06] * 125))
    value, error = by_adjoint(problem, "r", tol=1e-2)
    fine, _ = by_adjoint(problem, "r", tol=None, points=3201, steps=3000, estimate_error=False)
    given = ~np.isnan(value)
    assert given.mean() > 0.95
    assert np.all(np.abs(value - fine)[given] <= error[given])


def test_the_problem_is_restated_once_for_a_whole_curve():
    problem = put(curves=rates("zero-rates", DAILY, 0.03 + 0.01 * DAILY))
    with mock.patch.object(statement, "_resolve", wraps=statement._resolve) as resolved:
        by_adjoint(problem, "r")
    assert resolved.call_count == 1


@pytest.mark.parametrize(
    ("problem", "name", "sides"),
    [
        (put(terminal="x", exercise=AMERICAN), "model.dividend", (-100, 0)),
        (put(terminal="x", exercise=Exercise([0.5])), "model.dividend", (-100, -50)),
        (
            Problem(model=Brownian(), maturity=1, terminal=0, driver="abs(y) + c", parameters={"c": 0}),
            "c",
            (0.63, 1.71),
        ),
    ],
)
def test_a_kink_in_the_number_is_within_the_error(problem, name, sides):
    value, error = by_adjoint(problem, name)
    assert np.isnan(value) or all(abs(value - side) <= error + 1e-6 for side in sides)


LEFT = {
    "a strike": (put(terminal="max(K - x, 0)", parameters={"K": 100}), "K"),
    "a barrier": (put(barrier=Barrier(upper=120)), "barrier.upper"),
    "the start": (put(), "model.spot"),
    "a date": (put(events=[Event(["s"], pays=1)], parameters={"s": 0.5}), "s"),
    "a dividend": (put(events=[Event([0.5], state="x*(1 - q)")], parameters={"q": 0.02}), "q"),
    "a break": (put(driver="-r*y*(t < s)", parameters={"s": 0.5}), "s"),
    "a floor on the curve": (put(driver=Linear(rate="max(r, 0.04)")), "r"),
    "a driver that jumps in y": (put(driver="-r*y + where(y > 5, 0.01, 0)"), "model.volatility"),
    "a curve in a payoff at all times": (put(exercise=Exercise("american", "max(100 - x, 0)*(1 - r)")), "r"),
    "a power of what may be 0": (put(model=SDE(start=100, diffusion="2*x^b"), parameters={"b": 0.5}, driver=0), "b"),
    "no noise": (put(model=BlackScholes(spot=90, drift="r", volatility=0)), "model.volatility"),
    "a knock-in": (put(barrier=Barrier(lower=80, kind="in")), "r"),
    "jumps": (put(jumps=MertonJumps(intensity=0.1, mean=-0.1, deviation=0.1)), "r"),
    "a control": (fdbsde.load("uncertain-butterfly"), "terminal"),
}


@pytest.mark.parametrize("case", LEFT)
def test_what_it_cannot_see_is_left_to_differences(case):
    problem, name = LEFT[case]
    with mock.patch.object(sensitivities, "by_differences", return_value=sensitivities.Derivative(7.0, 0.0)):
        solution = solve(problem, "fd", points=41, steps=24, estimate_error=False, sensitivities=[name])
    assert np.all(solution.sensitivities[name]["value"] == 7)
