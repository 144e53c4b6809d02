import dataclasses
import math
import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, Coherent, Funding, InputError, Problem, SolverError, ToleranceError, UnsupportedError, solve
from validation import exact, references
from validation.cross import ALLOWANCE
from validation.known_grids import on_geometric_mean
from validation.margin.problems import contract


def check(problem, method, truth, tol, slack=0.0, **options):
    solution = solve(problem, method, seed=1, tol=tol, **options)
    assert not solution.omits
    assert abs(solution.value - truth) <= ALLOWANCE * solution.error + slack
    return solution


@pytest.mark.parametrize(
    ("name", "method", "truth", "tol"),
    [
        ("funding-spread", "regression", 2.958454, 0.02),
        pytest.param("margin-basket-5", "regression", 1.9888, 0.005, marks=pytest.mark.slow),
        ("geometric-put-20", "regression", 2.689953, 0.02),
        ("allen-cahn-strong-100", "auto", 1.213643, 0.004),
        ("margin-call-exogenous", "regression", 2.1958727, 0.01),
        ("heston-american-put", "regression", 0.520038, 0.01),
        pytest.param("bermudan-max-call-2", "stratified", 13.902, 0.5, marks=pytest.mark.slow),
        ("margin-call-exogenous", "linearised", 2.1958727, 0.003),
    ],
)
def test_examples(name, method, truth, tol):
    check(fdbsde.load(name), method, truth, tol)


@pytest.mark.parametrize(("kind", "reference", "tol"), [("butterfly", "gaussian", 0.008), ("call", "exogenous", 0.03)])
def test_stratified_on_a_dear_margin(kind, reference, tol):
    # The margin costs 0.05 and 0.44. At the paper's spread it is no more than the tolerance.
    problem = contract(kind, 20, reference, spread=0.4)
    check(problem, "stratified", solve(problem, "fd", tol=1e-5).value, tol)


@pytest.mark.slow
def test_a_strong_quadratic_driver_in_100_dimensions():
    check(fdbsde.load("hjb-100", strength=10), "regression", 4.4929295, 0.01)


@pytest.mark.slow
def test_the_spread_on_the_best_of_100_lies_in_its_independent_bracket():
    bracket = references.funding_max_spread()
    solution = solve(fdbsde.load("funding-max-spread-100"), "regression", seed=1, steps=8, paths=2**16)
    assert bracket.meets(solution.value, solution.error) and solution.error + bracket.slack < 0.08


@pytest.mark.parametrize("seeds", [20, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["regression", pytest.param("stratified", marks=pytest.mark.slow)])
def test_the_interval_holds_over_many_seeds(option, method, seeds):
    problems = [
        option("max(10 - abs(x - K), 0)", T=0.5, driver=Funding(lend=0.01, borrow=0.3)),
        option("abs(x - K)/4", driver=Coherent(rate=0.05, aversion=0.4)),
    ]
    truths = [solve(problem, "fd").value for problem in problems]
    # Loose tolerances stop at the coarsest levels, where the bias is hardest to bound.
    options = {"tol": 0.15, "training": 2048} if method == "regression" else {"tol": 0.5}
    solutions = [solve(problems[seed % 2], method, seed=seed, **options) for seed in range(seeds)]
    assert np.mean([abs(each.value - truths[seed % 2]) <= each.error for seed, each in enumerate(solutions)]) >= 0.9


def test_stratified_says_that_fixed_training_leaves_a_bias(option):
    problem = option("abs(x - K)/4", driver=Coherent(rate=0.05, aversion=0.4))
    assert solve(problem, "stratified", seed=1, tol=0.5, training=128).omits == ("basis",)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "one-step"},
        {"scheme": "martingale"},
        {"basis": "local"},
        {"basis": "polynomial", "degree": 4},
        {"basis": "sorted", "degree": 3},
        {"basis": ["G", "G**2", "2*G", lambda x: max(math.sqrt(x[0] * x[1]) - 100, 0.0)]},
        {"antithetic": True},
        {"sequence": "sobol"},
        {"training": 128, "cells": 200},
    ],
    ids=lambda options: str(options)[:25],
)
def test_every_scheme_and_basis(option, options):
    line = dataclasses.replace(
        option(driver=Funding(lend=0.01, borrow=0.15)), terminal="max(G - 100, 0)", parameters={"G": "x"}
    )
    several, one = on_geometric_mean(line, [95, 105], [0.2, 0.3], 0.4)
    solution = solve(several, "regression", seed=1, steps=16, paths=2**16, **options)
    assert solution.omits == ("time", "basis")
    assert "NOT time, basis" in str(solution)
    # The driver is worth 7; the sizes leave a bias, which is held to 2% of that.
    assert solution.value == pytest.approx(solve(one, "fd").value, abs=ALLOWANCE * solution.error + 0.14)


@pytest.mark.parametrize("method", ["regression", "stratified", "linearised"])
def test_a_seed_gives_the_same_bits_on_any_threads_and_settings_repeat_a_run(monkeypatch, method):
    problem = fdbsde.load("margin-call-exogenous")
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    first = solve(problem, method, tol=0.05)
    monkeypatch.setenv("FDBSDE_THREADS", "3")
    again = solve(problem, method, **first.settings)
    assert (again.value, again.error, again.z[0]) == (first.value, first.error, first.z[0])
    assert first.delta[0] == pytest.approx(0.5852, abs=0.02)


def test_the_fitted_functions_come_back(option, tmp_path):
    solution = solve(option(), "regression", seed=1, steps=16, paths=2**17, training=2**17)
    here = solution.at(0.5, [90, 110])
    expected = np.array([exact.black_scholes(1, x, 100, 0.5, 0.05, 0.2) for x in (90, 110)])
    assert here.u == pytest.approx(expected[:, 0], abs=0.1)
    assert here.delta[:, 0] == pytest.approx(expected[:, 1], abs=0.02)
    assert not solution.omits
    solution.plot(tmp_path / "fit.png")


def test_general_models():
    model = SDE(start=0.05, drift="0.04 - x", diffusion="0.4*sqrt(x)")
    check(
        Problem(model=model, maturity=1, terminal=100, driver="-x*y"),
        "regression",
        100 * exact.cir_bond(0.05, 1, 0.04, 0.4, 1),
        0.05,
    )
    check(
        Problem(model=SDE(start=0, diffusion=1, lower=0), maturity=1, terminal="x"),
        "stratified",
        math.sqrt(2 / math.pi),
        0.01,
    )


def test_exercise_at_once_no_noise_and_no_time(option):
    assert solve(option("max(K - x, 0)", K=200, dates=[0, 1]), "regression", seed=1, paths=4096).value == 100
    check(option(vol=0), "regression", 100 - 100 * math.exp(-0.05), 1e-6, slack=1e-11)
    assert solve(option(K=90, T=0), "regression").value == 10


@pytest.mark.slow
def test_a_python_function_in_many_dimensions():
    problem = dataclasses.replace(
        fdbsde.load("allen-cahn-strong-100"), terminal=lambda x: 40 / (2 + 0.4 * np.sum(x**2))
    )
    check(problem, "regression", 1.213643, 0.01)


def test_the_inner_bias_is_in_the_error_of_linearised(option):
    margin = fdbsde.Margin(rate=0.05, spread=1, level=0.99, period=0.04, reference="exogenous")
    line = dataclasses.replace(option(driver=margin), terminal="max(G - 100, 0)", parameters={"G": "x"})
    several, one = on_geometric_mean(line, [100] * 30, 0.3, 0.3)
    solution = solve(several, "linearised", seed=1, paths=400_000, outer=8000, inner=8)
    assert solution.diagnostics["inner_bias"] > 0.5
    assert abs(solution.value - solve(one, "fd").value) <= solution.error


@pytest.mark.slow
def test_memory_of_stratified_does_not_grow_with_the_paths():
    peaks = []
    for training in (128, 128, 128 * 64):
        tracemalloc.start()
        solve(
            fdbsde.load("margin-call"),
            "stratified",
            seed=1,
            steps=4,
            cubes=8,
            training=training,
            paths=8 * training,
            replications=2,
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize("method", ["regression", "stratified"])
def test_failures(option, method):
    with pytest.raises(SolverError, match=r"driver is NaN at t = .*, x = "):
        solve(option(driver="max(0, sqrt(x - 90))"), method, seed=1)
    with pytest.raises(ToleranceError, match="option budget") as caught:
        solve(option(), method, seed=1, tol=1e-7, budget=1e6)
    assert caught.value.solution.value == pytest.approx(10.45, abs=0.3)


def test_refusals(option):
    with pytest.raises(UnsupportedError, match=r"exogenous.*use method fd"):
        solve(fdbsde.load("margin-call"), "linearised")
    with pytest.raises(UnsupportedError, match="not 100; use method regression"):
        solve(fdbsde.load("hjb-100"), "stratified")
    with pytest.raises(InputError, match="5151 functions"):
        solve(fdbsde.load("hjb-100"), "regression", basis="polynomial", degree=2)
    with pytest.raises(InputError, match="too few for the contract's dates"):
        solve(option(dates=9), "regression", steps=4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_stratified_samples_away_a_doubtful_gap_before_it_pays_for_a_level(seed):
    model = fdbsde.BlackScholes(spot=100, volatility=0.2, drift=0.05)
    problem = Problem(model=model, maturity=1, terminal="abs(x - 100)", driver=Funding(lend=0.01, borrow=0.06))
    found = solve(problem, "stratified", tol=0.034, seed=seed, budget=4e9)
    assert abs(found.value - solve(problem, "fd").value) <= ALLOWANCE * found.error


@pytest.mark.slow
def test_the_error_of_the_drivers_part_covers_the_bias_of_the_fit():
    """The truth is the margin along Black and Scholes's deltas, whose term of second order is under 0.01."""
    volatility, strike = np.linspace(0.15, 0.35, 100), np.linspace(90, 110, 100)
    random, times = np.random.default_rng(0), (np.arange(200) + 0.5) / 200
    costs = []
    for t in times:
        x = 100 * np.exp((0.05 - volatility**2 / 2) * t + volatility * np.sqrt(t) * random.normal(size=(200, 100)))
        delta = norm.cdf((np.log(x / strike) + (0.05 + volatility**2 / 2) * (1 - t)) / (volatility * np.sqrt(1 - t)))
        costs.append(np.exp(-0.05 * t) * np.sqrt(min(0.04, 1 - t)) * np.linalg.norm(volatility * x * delta, axis=1))
    truth = 0.02 * norm.pdf(norm.ppf(0.99)) / 0.01 * np.mean(costs)
    book = fdbsde.Problem(
        model=fdbsde.BlackScholes(spot=100, drift=0.05, volatility=volatility),
        maturity=1,
        terminal="sum(max(x - K, 0))",
        driver=fdbsde.Margin(rate=0.05, spread=0.02, level=0.99, period=0.04),
        parameters={"K": strike},
    )
    seen = fdbsde.solve(book, "regression", seed=1).diagnostics
    assert abs(seen["driver_part"] - truth) <= seen["driver_part_error"] + 0.01 < truth
