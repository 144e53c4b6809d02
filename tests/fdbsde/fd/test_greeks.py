"""The Greeks, the sensitivities and the surface of `fd`, each within its own error of a value from elsewhere."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import Barrier, BlackScholes, Curve, Exercise, InputError, Linear, Problem, UnsupportedError, solve
from fdbsde.cli import main
from validation.greeks import fd as random_problems
from validation.greeks.cases import FAMILIES, random_case


def call(volatility=0.15, spot=100, rate=0.03, **keys):
    model = BlackScholes(spot=spot, drift=rate, volatility=volatility)
    usual = {"model": model, "maturity": 1, "terminal": "max(x - K, 0)", "driver": Linear(rate=rate)}
    return Problem(**usual | keys, parameters={"K": 100})


def holds(found, truth, largest, slack=0.0):
    return np.all(np.abs(found["value"] - truth) <= found["error"] + slack) and np.all(found["error"] < largest)


def greek(solution, name):
    return {"value": getattr(solution, name), "error": getattr(solution, f"{name}_error")}


@pytest.mark.parametrize(
    "seeds", [[0, 1, 3, 4, 6, 25], pytest.param(range(7, 7 + 4 * len(FAMILIES)), marks=pytest.mark.slow)]
)
def test_the_errors_cover_random_problems(seeds):
    found = [each for seed in seeds for each in random_problems.readings(seed)]
    assert [str(each) for each in found if each.given and not each.covered] == []
    assert np.mean([each.given for each in found]) > 0.9


def test_a_call_at_its_strike():
    """BENCHOP's values. Unfiltered, the kink rings in gamma by a relative 5e-4."""
    solution = solve(call(), tol=1e-6, sensitivities=["model.volatility", "model.spot", "T"])
    assert holds(greek(solution, "gamma"), 0.025609261, 1e-4 * 0.0256)
    assert holds(solution.sensitivities["model.volatility"], 38.413891531, 1e-3)
    assert holds(solution.sensitivities["model.spot"], 0.608341881, 1e-4 * 0.608, slack=1e-9)
    assert holds(solution.sensitivities["T"], -solution.theta, 1e-4, slack=solution.theta_error)


def test_an_american_put():
    """By bumping QuantLib's QdFpAmericanEngine."""
    found = solve(fdbsde.load("american-put"), tol=1e-4, sensitivities=["model.volatility"]).sensitivities
    assert holds(found["model.volatility"], 37.4878, 0.05, slack=2e-4)


def test_no_difference_reaches_across_a_level_beside_the_start():
    case = random_case(5100)
    assert case.label == "one-touch" and abs(case.problem.parameters["B"] / case.problem.model.spot - 1) < 0.01
    solution = solve(case.problem)
    assert holds(greek(solution, "delta"), case.delta, 1e-3 * abs(case.delta))
    assert holds(greek(solution, "gamma"), case.gamma, 1e-2 * abs(case.gamma))


def test_the_exercise_region_has_the_greeks_of_the_payoff():
    solution = solve(call(0.2, 70, terminal="max(K - x, 0)", exercise=Exercise("american")), tol=1e-4)
    assert (solution.delta[0], solution.gamma[0, 0], solution.theta) == (-1, 0, 0)


def test_a_gamma_that_is_lost_in_rounding_is_withheld():
    solution = solve(call(1e-6))
    assert holds(greek(solution, "delta"), 1, 1e-5)
    assert np.isnan(solution.gamma).all() and solution.to_dict()["gamma"] == [[None]]
    assert "gamma  withheld" in str(solution) and any("withheld gamma" in note for note in solution.notes)


def test_a_flat_curve_has_a_vega_for_each_quote():
    """The total variance at one year is two thirds that of the second quote, and a third that of the last."""
    curve = Curve(kind="implied-volatilities", times=[0.25, 0.5, 2], values=[0.15] * 3)
    found = solve(call("v", curves={"v": curve}), tol=1e-4, sensitivities=["v"]).sensitivities["v"]
    assert holds(found, 38.413891531 * np.array([0, 1 / 3, 2 / 3]), 0.01)


def test_theta_does_not_reach_across_a_tenor():
    case = random_case(5315)
    assert case.problem.curves
    assert holds(greek(solve(case.problem), "theta"), case.theta, 0.1 * abs(case.theta))


def test_the_surface_does_not_reach_across_a_tenor():
    case = random_case(5385)
    solution, x = solve(case.problem), case.problem.equation.dynamics.start[0]
    t = case.problem.curves["r"].times[0] * np.array([0.97, 0.99, 1.01, 1.03])
    found = {"value": solution.u(t, x), "error": solution.u_error(t, x)}
    assert holds(found, [case.u(each, x) for each in t], 1e-3 * case.value)


def test_gamma_on_a_bound_of_the_state():
    """A bond when the short rate of Cox, Ingersoll and Ross is 0. Its value is A exp(-B x)."""
    model = fdbsde.SDE(start=0, lower=0, drift="0.2*(0.03 - x)", diffusion="0.2*sqrt(x)")
    solution = solve(Problem(model=model, maturity=10, terminal=1, driver=fdbsde.Discount(rate="x")))
    root = math.sqrt(0.12)
    slope = 2 / (root / math.tanh(5 * root) + 0.2)
    assert holds(greek(solution, "delta"), -slope * solution.value, 0.01)
    assert holds(greek(solution, "gamma"), slope**2 * solution.value, 5)


def test_a_start_that_only_just_has_its_own_node_keeps_it():
    case = random_case(5079)
    assert holds(solve(case.problem, sensitivities=["K"]).sensitivities["K"], case.sensitivities["K"], 1e-4)


def test_the_surface_on_a_barriers_date():
    """At the last watched date, what is not knocked out is a plain call."""
    solution = solve(call(barrier=Barrier(upper=120, dates=[0.5])), tol=1e-4)
    x, deviation = np.array([100, 119.99]), 0.15 * math.sqrt(0.5)
    score = (np.log(x / 100) + 0.015) / deviation + deviation / 2
    truth = x * norm.cdf(score) - 100 * math.exp(-0.015) * norm.cdf(score - deviation)
    found = solution.at(0.5, x)
    assert holds({"value": found.u, "error": found.u_error}, truth, 5e-3)
    assert holds(greek(found, "delta"), norm.cdf(score)[:, None], 1e-3)
    assert solution.u(0.5, 120.01) == 0 and solution.u_error(0.5, 120) > 20
    assert np.array_equal(pickle.loads(pickle.dumps(found)).u_error, found.u_error)
    assert solution.u_error([], []).shape == (0,)


def test_given_sizes_report_how_far_they_are_from_the_limit():
    solution = solve(call(), points=41, steps=10, sensitivities=["model.volatility"])
    found = solution.sensitivities["model.volatility"]
    assert abs(found["value"] - 38.413891531) == pytest.approx(found["error"], rel=0.3)
    unjudged = solve(call(), points=41, steps=10, estimate_error=False)
    assert np.isnan(unjudged.delta_error).all() and np.isnan(unjudged.u_error(0, 100))


def test_a_sweep_has_a_column_for_each_sensitivity():
    table = fdbsde.sweep(call(), {"K": [90, 100]}, tol=1e-4, sensitivities=["K"])
    strikes = np.array([90, 100])
    truth = -math.exp(-0.03) * norm.cdf((np.log(100 / strikes) + 0.03) / 0.15 - 0.075)
    assert holds(table.sensitivities["K"], truth, 1e-3)
    header, first, _ = table.to_csv().splitlines()
    assert header.endswith("failure,delta error,d/d K,d/d K error")
    assert float(first.split(",")[-2]) == table.sensitivities["K"]["value"][0]


def test_the_command_writes_them(capsys):
    assert main(["solve", "american-put", "--tol", "1e-3", "--sensitivity", "model.spot", "--json"]) == 0
    written = json.loads(capsys.readouterr().out)
    assert holds(written["sensitivities"]["model.spot"], written["delta"][0], 0.02, slack=written["delta_error"][0])


@pytest.mark.parametrize(
    ("names", "message"),
    [(["model.vol"], "model.volatility"), (["title"], "no parameter, curve or key"), ([3], "list of names")],
)
def test_a_bad_name_is_refused_before_any_work(names, message):
    with pytest.raises(InputError, match=message):
        solve(call(), sensitivities=names)


def test_a_method_without_them_names_one_with():
    with pytest.raises(UnsupportedError, match="gives no sensitivities; use method fd"):
        solve(call(), "nested", sensitivities=["K"])
