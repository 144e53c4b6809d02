"""Stochastic control and jumps by finite differences, against values from elsewhere."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.optimize import minimize

import fdbsde
from fdbsde import BlackScholes, Brownian, Control, InputError, KouJumps, MertonJumps, Problem, load, solve
from fdbsde.formulas.optimum import control, optimum
from fdbsde.formulas.scope import Scope
from fdbsde.formulas.tree import evaluate
from validation import exact
from validation.hard import control as random_problems
from validation.hard import trials

MERTON = {"vol": 0.15, "T": 0.25, "terminal": "max(100 - x, 0)"}


def test_the_errors_cover_two_random_problems_of_each_kind():
    found = [trials.trial(seed, "fd", "control") for seed in range(2 * len(random_problems.FAMILIES))]
    assert [each for each in found if each.miss > 1 or each.refusal] == []


@pytest.mark.parametrize(
    ("name", "tol", "truth", "slack"),
    [
        ("uncertain-butterfly", 1e-5, 2.297684, 4e-6),  # Pooley, Forsyth and Vetzal (2003) have 2.2977.
        ("merton-portfolio", 1e-5, 20.7441211, 1e-7),
        ("bates-put", 1e-3, 6.589911, 3e-5),  # By its Fourier integral.
    ],
)
def test_the_examples_at_second_order(name, tol, truth, slack):
    found = solve(load(name), "fd", tol=tol)
    assert abs(found.value - truth) <= found.error + slack
    assert found.diagnostics["order"] == pytest.approx(2, abs=0.2)


def test_an_american_put_with_jumps(option):
    jumps = MertonJumps(intensity=0.1, mean=-0.9, deviation=0.45)
    found = solve(option(**MERTON, dates="american", jumps=jumps), tol=1e-4)
    assert abs(found.value - 3.24125) <= found.error + 1e-5  # d'Halluin, Forsyth and Vetzal (2005).


def test_kous_jumps_at_second_order(option):
    jumps = KouJumps(intensity=0.1, up_probability=0.3445, up_rate=3.0465, down_rate=3.0775)
    found = solve(option(**MERTON, jumps=jumps), tol=1e-5)
    assert abs(found.value - 2.7312589) <= found.error + 1e-7  # By its Fourier integral.
    assert found.diagnostics["order"] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_jump_past_a_barrier_leaves_no_time_to_exercise(dimension):
    """Only a jump reaches the barrier, and the holder waits, as the payoff grows faster than the intensity."""
    model = BlackScholes(spot=100, volatility=0.05, dimension=dimension)
    jumps = MertonJumps(intensity=[0.1, 0][:dimension], mean=-2, deviation=0.1)
    terms = {"barrier": fdbsde.Barrier(on="x[0]", lower=40), "exercise": fdbsde.Exercise("american")}
    found = solve(Problem(model=model, maturity=1, terminal="exp(t)", jumps=jumps, **terms), "fd", tol=1e-2)
    assert abs(found.value - math.exp(0.9)) <= found.error


def test_two_uncertain_volatilities():
    model = BlackScholes(spot=100, volatility=["a", "b"], correlation=-0.5, dimension=2)
    spread = "max(x[1] - 0.9*x[0], 0) - max(x[1] - 1.1*x[0], 0)"
    ranges = Control(goal="max", variables={"a": [0.1, 0.2], "b": [0.1, 0.2]})
    found = solve(Problem(model=model, maturity=1, terminal=spread, control=ranges), tol=1e-2)
    assert abs(found.value - 11.41032) <= found.error + 3e-5  # The ratio of the prices is one-dimensional.


def test_a_range_of_one_point_and_no_intensity_change_nothing(option):
    plain = solve(option(), tol=1e-5).value
    assert solve(option(jumps=MertonJumps(intensity=0, mean=-1, deviation=1)), tol=1e-5).value == plain
    model = BlackScholes(spot=100, drift=0.05, volatility="s")
    pinned = dataclasses.replace(option(), model=model, control=Control(goal="min", variables={"s": [0.2, 0.2]}))
    assert solve(pinned, tol=1e-5).value == plain


def test_the_buyer_has_the_other_goal_and_z_follows_the_control():
    call = dataclasses.replace(load("uncertain-butterfly"), terminal="max(x - 100, 0)")
    for side, volatility in (("seller", 0.15), ("buyer", 0.25)):
        found = solve(dataclasses.replace(call, side=side), tol=1e-4)
        value, delta = exact.black_scholes(1, 100, 100, 0.25, 0.1, volatility)
        assert abs(found.value - value) <= found.error
        assert (found.diagnostics["control"], found.z[0]) == (
            {"s": volatility},
            pytest.approx(100 * volatility * delta, 1e-3),
        )


def test_the_control_anywhere_and_in_the_plot():
    found = solve(load("merton-portfolio"))
    assert found.at([0, 0.5], [100, 70]).control["share"] == pytest.approx(0.08 / 0.35**2, abs=1e-3)
    assert len(found.at(0, 100)) == 5
    assert found.plot().axes[3].get_title() == "optimal control at t = 0"


@pytest.mark.parametrize(
    "text",
    [
        "t*a - a**2 + b*t",
        "t*a*b - a**2 - b**2 + a",
        "t*a**2 + b*a",
        "t*a - abs(a) - exp(a) + b",
        "t*a - exp(a - b) - b**4",
    ],
)
def test_the_optimum_of_a_formula(text):
    formula = Scope({"a": control(0), "b": control(1)}, 1, lambda _: 1).scalar("driver", text, "t")
    best = optimum(formula, 1, np.array([-1.0, -0.5]), np.array([2.0, 1.0]), 1)
    for t in (-3.0, 0.3, 2.5):
        starts = [(a, b) for a in (-1, 0.5, 2) for b in (-0.5, 1)]
        found = (
            minimize(
                lambda c, t=t: -evaluate(formula, t=t, control=c),
                start,
                method="Powell",
                bounds=[(-1, 2), (-0.5, 1)],
                tol=1e-10,
            )
            for start in starts
        )
        truth = max(*(-each.fun for each in found), *(evaluate(formula, t=t, control=start) for start in starts))
        assert evaluate(best.value, t=t) == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"control": Control(goal="max", variables={"a": [1, 0]})}, "is empty"),
        ({"control": Control(goal="max", variables={"a": [0, math.inf]})}, "is unbounded"),
        ({"control": Control(goal="max", variables={"a": [0, 1], "b": [0, 1]})}, "'b' stands in neither"),
        ({"control": Control(goal="max", variables={"a": [-1, 1]})}, "at a = -1: model.volatility"),
        ({"control": Control(goal="max", variables={"a": [0, 1]}), "terminal": "a*x"}, "reads a control"),
        ({"model": Brownian(), "jumps": MertonJumps(intensity=1, mean=0, deviation=1)}, "multiply a price"),
        (
            {"parameters": {"a": 0.2}, "jumps": KouJumps(intensity=1, up_probability=0.5, up_rate=1, down_rate=3)},
            "must be above 1",
        ),
    ],
)
def test_bad_input(keys, words):
    with pytest.raises(InputError, match=words):
        Problem(**{"model": BlackScholes(spot=1, volatility="a"), "maturity": 1, "terminal": "x"} | keys)


def test_end_rows_that_never_settle_do_not_stop_the_jumps():
    assert trials.trial(49, "fd", "control").refusal == ""


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_costly_control_finds_a_distant_payoff(dimension):
    """A drift of 5 earns 10 (5 - 2) - 25, and the noise hardly ever undoes it."""
    model = Brownian(drift=["a", 0][:dimension], volatility=0.1, dimension=dimension)
    effort = Control(goal="max", variables={"a": [0, 6]})
    problem = Problem(model=model, maturity=1, terminal="10*max(x[0] - 2, 0)", driver="-a**2", control=effort)
    found = solve(problem, "fd", tol=0.1)
    assert abs(found.value - 5) <= found.error + 1e-9


def test_the_search_is_not_held_at_one_of_two_ends_that_tie():
    formula = Scope({"a": control(0)}, 1, lambda _: 1).scalar("driver", "cos(a) - t*sin(a)", "t")
    best = optimum(formula, 1, np.zeros(1), np.array([2 * math.pi]), 1)
    assert evaluate(best.value, t=0.19) == pytest.approx(math.hypot(1, 0.19), abs=1e-9)


@pytest.mark.parametrize("maturity", [1, 5])
def test_the_iteration_for_jumps_leaves_no_error_that_adds_up(maturity):
    forward = Problem(
        model=BlackScholes(spot=100, drift=0.03, volatility=0.2),
        jumps=MertonJumps(intensity=0.4, mean=-0.5, deviation=0.4),
        maturity=maturity,
        terminal="x - 100*exp(0.03*T)",
        driver=fdbsde.Discount(rate=0.03),
    )
    found = solve(forward, "fd")
    assert abs(found.value) <= found.error < 1e-7
