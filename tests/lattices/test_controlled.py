"""[control] on the lattice, against closed forms and published values."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Cancel,
    Control,
    Event,
    Exercise,
    Linear,
    Problem,
    ToleranceError,
    UnsupportedError,
    solve,
)

slow = pytest.mark.slow


def between(low, high, goal="max"):
    return Control(goal=goal, variables={"s": [low, high]})


def option(volatility="s", spot=100, **changes):
    model = BlackScholes(spot=spot, drift=0.05, volatility=volatility)
    return Problem(
        **{"model": model, "maturity": 1, "terminal": "max(100 - x, 0)", "driver": Linear(rate=0.05)} | changes
    )


def digital(low=0.5, high=1.5):
    return Problem(model=Brownian(volatility="s"), maturity=1, terminal="x > 0", control=between(low, high))


def best_effort(problem, tol):
    try:
        return solve(problem, "lattice", tol=tol, budget=5e8)
    except ToleranceError as missed:
        return missed.solution


def test_the_butterfly_has_its_published_value():
    butterfly = option(
        model=BlackScholes(spot=100, drift=0.1, volatility="s"),
        maturity=0.25,
        terminal="max(10 - abs(x - 100), 0)",
        driver=Linear(rate=0.1),
        control=between(0.15, 0.25, "min"),
    )
    found = solve(butterfly, "lattice", tol=5e-3)
    assert found.value == pytest.approx(2.297684, abs=found.error)


@pytest.mark.parametrize(("goal", "volatility"), [("max", 0.3), ("min", 0.1)])
def test_a_call_has_an_end_of_the_range(goal, volatility):
    found = solve(option(terminal="max(x - 100.3, 0)", control=between(0.1, 0.3, goal)), "lattice", tol=1e-3)
    d = (math.log(100 / 100.3) + 0.05) / volatility + volatility / 2
    value = 100 * norm.cdf(d) - 100.3 * math.exp(-0.05) * norm.cdf(d - volatility)
    assert found.value == pytest.approx(value, abs=found.error)
    assert found.z[0] == pytest.approx(100 * volatility * norm.cdf(d), rel=1e-4)
    assert found.gamma[0, 0] == pytest.approx(norm.pdf(d) / 100 / volatility, rel=1e-3)
    assert found.diagnostics["control"] == {"s": volatility}
    assert found.diagnostics["order"] == pytest.approx(1, abs=0.05)


def test_a_digital_has_its_viscosity_solution_everywhere():
    found = solve(digital(), "lattice", tol=1e-3)
    assert found.value == pytest.approx(0.75, abs=found.error)
    assert found.diagnostics["order"] == pytest.approx(0.5, abs=0.02)
    t, x = np.array([0, 0.3, 0.77]), np.array([-1, 0.2, -0.1])
    there, volatility = found.at(t, x), np.where(x < 0, 1.5, 0.5)
    score = x / volatility / np.sqrt(1 - t)
    assert there.u == pytest.approx(0.75 + volatility * (norm.cdf(score) - 0.5), abs=1e-2)
    assert there.z[:, 0] == pytest.approx(volatility * norm.pdf(score) / np.sqrt(1 - t), rel=2e-2)
    assert there.control["s"] == pytest.approx(volatility)
    again = solve(digital(), "lattice", steps=found.settings["steps"], levels=found.settings["levels"])
    assert again.value == found.value


@slow
def test_a_control_that_stops_the_noise_leaves_a_kink():
    assert np.isnan(solve(digital(0, 1), "lattice", tol=2e-2).delta[0])
    beside = Problem(model=Brownian(volatility="s"), maturity=1, terminal="x > -0.01", control=between(0, 1))
    found = best_effort(beside, 2e-2)
    assert found.value == pytest.approx(1, abs=found.error)


@slow
def test_the_error_sees_an_exercise_boundary_beside_a_kink():
    """The coarse lattices look like first order in the gap here. There is no closed form, so a finer one judges."""
    terms = {"maturity": 0.43692, "terminal": "min(max(x - 105.6708, 0), 12.4366)", "exercise": Exercise(3)}
    spread = option(control=between(0.09946, 0.3), **terms)
    found, finer = solve(spread, "lattice", tol=2e-2), solve(spread, "lattice", steps=32768, estimate_error=False)
    assert found.value == pytest.approx(finer.value, abs=found.error)


def test_mertons_portfolio():
    model = SDE(start=100, lower=0, drift="(0.06 + 0.04*s)*x", diffusion="0.35*s*x")
    found = solve(Problem(model=model, maturity=1, terminal="2*sqrt(x)", control=between(0, 2)), "lattice", tol=1e-3)
    assert found.value == pytest.approx(20 * math.exp(0.03 + 0.04**2 / 0.35**2 / 2), abs=found.error)
    assert found.diagnostics["control"]["s"] == pytest.approx(2 * 0.04 / 0.35**2, abs=1e-4)


@slow
def test_the_passport_option():
    model = SDE(start=0, diffusion="0.3*(s - x)")
    found = solve(Problem(model=model, maturity=1, terminal="max(x, 0)", control=between(-1, 1)), "lattice", tol=1e-3)
    assert found.value == pytest.approx(0.131381, abs=found.error + 1e-6)


@slow
@pytest.mark.parametrize(
    "terms",
    [
        {"exercise": Exercise("american")},
        {"exercise": Exercise("american"), "spot": 81.5},
        {"exercise": Exercise("american"), "terminal": "x > 110"},
        {"exercise": Exercise([0, 0.13, 0.5])},
        {"exercise": Exercise("american"), "cancel": Cancel("american", "max(100 - x, 0) + 3"), "spot": 104},
        {"barrier": Barrier(lower=99.5, rebate=1), "terminal": "max(x - 100, 0)"},
        {"barrier": Barrier(lower=85, dates=12)},
        {"events": [Event([0.3, 0.8], state="max(x - 4, 0)", pays=1)]},
        {"terminal": "max(1 - 10*abs(x - 103), 0)"},
        {"terminal": "floor(x/7)"},
        {"driver": "-0.05*y + 5*(x > 110)"},
    ],
)
def test_a_range_of_almost_one_point_agrees_with_the_plain_problem(terms):
    found = best_effort(option(control=between(0.2, 0.2 + 1e-10), **terms), 2e-3)
    truth = solve(option(0.2, **terms), "fd", tol=1e-4)
    assert found.value == pytest.approx(truth.value, abs=found.error + truth.error)
    assert found.error < 0.2


@slow
@pytest.mark.parametrize(("low", "drift"), [(0.002, 0), (0.11, -0.5), (0.1, -0.3), (0.02, 0.1)])
def test_the_error_sees_a_volatility_that_the_nodes_do_not_resolve(low, drift):
    model = Brownian(volatility="s", drift=drift)
    found = best_effort(Problem(model=model, maturity=1, terminal="max(x, 0)", control=between(low, 1, "min")), 1e-2)
    truth = drift * norm.cdf(drift / low) + low * norm.pdf(drift / low)
    assert found.value == pytest.approx(truth, abs=found.error)


@slow
def test_the_error_sees_a_jump_of_the_noise():
    keys = {"maturity": 1, "terminal": "x**2"}
    found = best_effort(
        Problem(model=SDE(start=0, diffusion="s*(1 + (x > 0.3))"), control=between(0.5, 1), **keys), 2e-3
    )
    truth = solve(Problem(model=SDE(start=0, diffusion="1 + (x > 0.3)"), **keys), "fd", tol=1e-4)
    assert found.value == pytest.approx(truth.value, abs=found.error)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"barrier": Barrier(lower=80, kind="in")}, "a knock-in beside a controlled volatility"),
        ({"barrier": Barrier(lower="80 + t")}, "a barrier that moves"),
        ({"exercise": Exercise("american", "max(100 + t - x, 0)")}, "a moving kink"),
        ({"barrier": Barrier(lower=99.9, upper=100.1)}, "two are too close"),
        ({"model": BlackScholes(spot=100, volatility="s", dimension=2), "terminal": "x[0]"}, "in one dimension only"),
    ],
)
def test_what_is_not_taken_is_refused_by_name(terms, words):
    with pytest.raises(UnsupportedError, match=words):
        solve(option(control=between(0.1, 0.3), **terms), "lattice")


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=slow)])
def test_a_control_of_the_drift_is_an_ordinary_driver(dimension):
    """By the transform of Cole and Hopf, u = -2 log E exp(-terminal/2)."""
    names = "ab"[:dimension]
    problem = Problem(
        model=Brownian(dimension=dimension, drift=list(names)),
        maturity=1,
        terminal="sum(sin(x))",
        driver=" + ".join(f"{name}**2" for name in names),
        control=Control(goal="min", variables={name: [-2, 2] for name in names}),
    )
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    tilted = weights * np.exp(-np.sin(scores) / 2)
    found = solve(problem, "lattice", tol=1e-4)
    assert found.value == pytest.approx(-2 * dimension * math.log(tilted.sum() / weights.sum()), abs=found.error)
    assert found.diagnostics["control"]["a"] == pytest.approx(tilted @ scores / tilted.sum(), abs=1e-3)


def test_a_volatility_that_steps_on_a_date_keeps_its_reach():
    problem = Problem(
        model=Brownian(volatility="s*(0.05 + 3*(t > 0.9))"),
        maturity=1,
        terminal="max(x, 0)",
        control=Control(goal="max", variables={"s": [0.5, 1]}),
        events=[Event([0.9], pays=1)],
    )
    found = solve(problem, "lattice", tol=1e-3)
    assert abs(found.value - 1 - math.sqrt(0.9 * 0.05**2 + 0.1 * 3.05**2) * norm.pdf(0)) <= found.error
