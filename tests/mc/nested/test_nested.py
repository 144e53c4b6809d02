import csv
import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, BlackScholes, Brownian, Coherent, Funding, InputError, Problem, SolverError, solve
from fdbsde.cli import main
from fdbsde.formulas import tree
from fdbsde.problem import Reading
from mc.engine.philox import Stream
from mc.engine.simulation import Simulation
from mc.nested import coarse
from mc.nested.bias_control import learn_to
from mc.nested.clouds import Clouds, stabilised_inverse
from mc.nested.learning import NestedLayers
from mc.nested.regressions import Choices
from mc.nested.scenarios import simulate
from validation import exact, references
from validation.cross import ALLOWANCE
from validation.margin.problems import closed_form, contract
from validation.nested import margin
from validation.verdicts import needed_accuracy

QUANTITIES = ("value", "exposure", "value_at_risk", "initial_margin")


def check(problem, truth, widest, **options):
    solution = solve(problem, "nested", **{"seed": 1, "budget": 1e8} | options)
    assert abs(solution.value - truth) <= ALLOWANCE * solution.error
    assert solution.error - solution.diagnostics["fit_error"] < widest
    assert solution.diagnostics["fit_error"] < widest
    return solution


@pytest.mark.parametrize(
    ("name", "truth", "widest", "options"),
    [
        ("funding-spread", 2.958454, 0.15, {}),
        ("geometric-put-20", 2.689953, 0.2, {}),
        pytest.param("heston-american-put", 0.520038, 0.04, {"steps": 8, "inner": 64}, marks=pytest.mark.slow),
    ],
)
def test_examples(name, truth, widest, options):
    check(fdbsde.load(name), truth, widest, **options)


def test_a_dear_margin_from_the_margin_free_hedge():
    # The margin costs 0.44. At the paper's spread it is less than the error.
    check(contract("call", 20, "exogenous", spread=0.4), closed_form("call", 20, "exogenous", spread=0.4)[0], 0.06)


def test_each_reading_is_its_own_formula_of_its_own_component():
    """The readings are |Z| = 3 of the payoff 3 x, and Y = x^2 + 1 - t of the payoff x^2, whose mean is 1."""
    line, square, reader = (Problem(model=Brownian(), maturity=1, terminal=g).equation for g in ("3*x", "x^2", 0))
    sources = dataclasses.replace(square.own, name="square"), dataclasses.replace(line.own, name="line")
    readings = Reading("line", tree.norm(tree.Z), ""), Reading("square", tree.Y, "")
    own = dataclasses.replace(reader.own, driver=tree.reading(0) + 2 * tree.reading(1), readings=readings)
    equation = dataclasses.replace(reader, components=(*sources, own))
    clouds = Clouds(equation.derived(Simulation), np.linspace(0, 1, 5), 1.0)
    layers = NestedLayers(
        clouds, simulate(clouds.forward, Stream(1, 0), 64), Stream(1, 1), Choices(2048, 2, False, 0, True)
    )
    values = learn_to(layers).fine[0].y
    assert values.mean() == pytest.approx(5, abs=4 * values.std() / 8)
    assert values.std() < 0.3


def test_a_quadratic_driver_in_100_dimensions_has_its_effect():
    truth, driverless = references.hjb(strength=5).value, references.hjb(strength=0).value
    sizes = {"steps": 4, "paths": 32, "inner": 4096, "bias_control": False}
    found = solve(fdbsde.load("hjb-100", strength=5), "nested", seed=1, **sizes)
    assert found.value == pytest.approx(truth, abs=needed_accuracy(truth, driverless))


def test_a_steep_driver_does_not_blow_the_regression_up():
    solution = solve(fdbsde.load("burgers-100"), "nested", seed=1, steps=8, inner=2048, paths=32, bias_control=False)
    assert solution.diagnostics["learned"] == pytest.approx(0.5, abs=0.01)  # Without the driver it is 0.517.


def test_general_models():
    bond = Problem(
        model=SDE(start=0.05, drift="0.04 - x", diffusion="0.4*sqrt(x)"), maturity=1, terminal=100, driver="-x*y"
    )
    check(bond, 100 * exact.cir_bond(0.05, 1, 0.04, 0.4, 1), 0.5)
    model = BlackScholes(spot=[95, 105], drift=0.05, volatility=["0.1 + 0.2*t", 0.3], correlation="0.8*t")
    basket = Problem(model=model, maturity=1, terminal="max(mean(x) - 100, 0)", driver=Funding(lend=0.01, borrow=0.15))
    check(basket, solve(basket, "fd", tol=0.01).value, 1, steps=8)
    with pytest.raises(fdbsde.UnsupportedError, match="regular diffusion"):
        solve(dataclasses.replace(basket, model=dataclasses.replace(model, correlation=1)), "nested")


@pytest.mark.parametrize("seeds", [10, pytest.param(200, marks=pytest.mark.slow)])
def test_the_interval_holds_over_many_seeds(option, seeds):
    problems = [
        option("max(10 - abs(x - K), 0)", T=0.5, driver=Funding(lend=0.01, borrow=0.3)),
        option("abs(x - K)/4", driver=Coherent(rate=0.05, aversion=0.4)),
    ]
    truths = [solve(problem, "fd").value for problem in problems]
    found = [solve(problems[seed % 2], "nested", seed=seed, budget=1, bias_control=False) for seed in range(seeds)]
    assert np.mean([abs(each.value - truths[seed % 2]) <= each.error for seed, each in enumerate(found)]) >= 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"anchor": True, "degree": 1, "explained": 0.95, "reduce_variance": False},
        {"horizon": 2},
        {"variance_adjustment": True},
        {"variance_adjustment": True, "localised": True},
    ],
    ids=str,
)
def test_no_control_lets_the_exercise_rule_see_the_future(option, options):
    put = option("max(K - x, 0)", dates=16)
    truth, solution = solve(put, "fd").value, solve(put, "nested", seed=1, paths=1024, inner=64, **options)
    assert truth - 0.3 < solution.value < truth + ALLOWANCE * solution.error
    assert solution.omits == ("basis",)


def test_bias_control_takes_a_near_horizon_where_that_has_less_bias():
    problem, keys = fdbsde.load("bermudan-max-call-2"), {"seed": 1, "paths": 512}
    on, off = (solve(problem, "nested", bias_control=switch, **keys).diagnostics for switch in (True, False))
    assert (off["horizons"] == 3).all()
    assert (on["horizons"] < 3).any()
    assert abs(on["learned"] - 13.902) < abs(off["learned"] - 13.902)
    assert off["bias"][0] > 2 * off["bias_error"][0]


@pytest.mark.slow
def test_the_grid_is_refined_where_the_driver_changes_fast():
    problem = Problem(model=Brownian(), maturity=1, terminal=1, driver="30*exp(-30*t)*y/2")
    solution = check(problem, math.exp(0.5), 0.02, inner=2, budget=1e7)
    lengths = np.diff(solution.diagnostics["times"])
    assert lengths[0] <= 1 / 64
    assert lengths[len(lengths) // 2 :].max() >= 1 / 16


def test_a_coarse_function_is_the_same_on_another_cloud_and_steps_back_exactly():
    random = np.random.default_rng(0)
    level, centre, slope, direction, curvature = (
        random.normal(size=shape) for shape in (1, (1, 2), (1, 2), (1, 2), (1, 3))
    )
    function, points = coarse.Coarse(level, np.ones(1), centre, slope, direction, curvature), random.normal(size=(9, 2))
    moved = coarse.recentred(function, centre + 0.3, np.array([1.7]))
    assert coarse.value_at(moved, points) == pytest.approx(coarse.value_at(function, points))
    scores, chances = np.polynomial.hermite_e.hermegauss(8)
    steps = 0.6 * scores[:, None] * direction / np.sum(direction**2)
    expected = [coarse.value_at(function, point + steps) @ chances / chances.sum() for point in points]
    assert coarse.value_at(coarse.stepped_back(function, centre, np.array([0.8])), points) == pytest.approx(expected)


def test_the_regression_matrix_drops_what_is_ill_conditioned_or_explains_little():
    assert stabilised_inverse(np.ones((2, 2)), 1.0) == pytest.approx(np.full((2, 2), 0.25))
    near = np.array([[1, 0.95], [0.95, 1]])
    assert stabilised_inverse(near, 1.0) == pytest.approx(np.linalg.inv(near))
    assert np.linalg.matrix_rank(stabilised_inverse(near, 0.95)) == 1


def test_threads_memory_and_failures(option, monkeypatch):
    problem, keys, peaks = fdbsde.load("margin-call"), {"seed": 1, "paths": 16, "steps": 3, "bias_control": False}, []
    for inner in (128, 128, 12800):
        tracemalloc.start()
        first = solve(problem, "nested", inner=inner, **keys)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100_000
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    assert solve(problem, "nested", **first.settings).value == first.value
    with pytest.raises(SolverError, match=r"driver is NaN at t = .*, x = "):
        solve(option(driver="max(0, sqrt(x - 90))"), "nested", seed=1)
    assert solve(option("max(K - x, 0)", K=200, dates=[0, 1]), "nested", **keys).value == 100
    assert solve(option(vol=0), "nested", **keys).value == pytest.approx(100 - 100 * math.exp(-0.05))


@pytest.mark.parametrize(("d", "worst"), [(1, 0.08), (100, 0.08)])
def test_initial_margin_against_revaluation(d, worst):
    risk = fdbsde.risk(margin.puts(d), period=1 / 32, dates=4, paths=8, seed=1, estimate_error=False)
    truth = margin.revalued_margins(risk)
    assert (np.linalg.norm(risk.expected_shortfall - truth, axis=1) < worst * np.linalg.norm(truth, axis=1)).all()
    values = [margin.price(np.log(x), 1 - t).sum(axis=1) for t, x in zip(risk.times, risk.states, strict=True)]
    assert risk.values == pytest.approx(np.array(values), abs=0.8 * math.sqrt(d))  # Four standard errors.


@pytest.mark.parametrize(("side", "sign"), [("seller", 1), ("buyer", -1)])
def test_risk_has_the_models_own_drift_and_a_learned_value_feeds_a_functional(side, sign):
    # The driver removes the drift, so that Y = X, whose scenarios keep it.
    model = Brownian(drift=1, volatility=2)
    problem = Problem(model=model, maturity=1, terminal="x", driver="-z/2", side=side)
    keys = {"paths": 256, "inner": 512, "seed": 1, "estimate_error": False}
    risk = fdbsde.risk(problem, level=0.95, period=0.25, dates=4, functional="y**2", **keys)
    assert risk.values == pytest.approx(risk.states[..., 0], abs=1e-9)
    assert risk.value_at_risk.mean(axis=1) == pytest.approx(0.25 * sign + norm.ppf(0.95), abs=0.02)
    assert risk.initial_margin == pytest.approx(0.25 * sign + exact.normal_cvar(0.95), abs=0.02)
    assert risk.expected_exposure[2] == pytest.approx(exact.bachelier_call(0.5, math.sqrt(2), 0), abs=0.2)
    # Under the pricing law E X_s^2 = x^2 + 4 (s - t); the last of the steps takes its left end.
    left = 1 - risk.times[:, None]
    assert (risk.functional - risk.values**2 * left).mean(axis=1) == pytest.approx(
        2 * left[:, 0] ** 2 - 0.125, abs=0.03
    )


def test_exercise_ends_the_exposure(option):
    risk = fdbsde.risk(option("max(K - x, 0)", K=200, dates=4), dates=4, paths=16, inner=128, level=0.9, seed=1)
    assert risk.values[0].min() > 90
    assert not risk.values[1:].any()
    assert not risk.bias["initial_margin"][1:].any()
    with pytest.raises(InputError, match="level = 99"):
        fdbsde.risk(option(), level=99)
    with pytest.raises(InputError, match="no time for risk"):
        fdbsde.risk(dataclasses.replace(option(), maturity=0))


def test_the_risk_command(tmp_path):
    files = ["--output", str(tmp_path / "a.csv"), "--plot", str(tmp_path / "a.png")]
    assert main(["risk", "margin-call", "--dates", "4", "--seed", "1", "--option", "paths=16", *files]) == 0
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["t"]) for row in rows] == [0, 0.25, 0.5, 0.75]
    assert float(rows[0]["exposure"]) == pytest.approx(2.196, abs=0.03)
    assert abs(float(rows[0]["value"]) - 2.19595) <= float(rows[0]["value_bias"]) < 0.05 * 2.196
    assert list(rows[0])[-5:] == ["initial_margin_q95", *(f"{name}_bias" for name in QUANTITIES)]
    assert (tmp_path / "a.png").exists()
