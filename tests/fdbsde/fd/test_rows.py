"""Rows of a table that are solved together in compiled code, against `solve` and against outside truth."""

import dataclasses

import numpy as np
import pytest

from fdbsde import (
    SDE,
    Barrier,
    BlackScholes,
    Brownian,
    Cancel,
    Curve,
    DefaultRisk,
    Discount,
    Event,
    Exercise,
    Funding,
    Linear,
    Margin,
    MertonJumps,
    Problem,
    solve,
)
from fdbsde.fd import FiniteDifferences
from fdbsde.fd.line.pde import LinePde
from fdbsde.problem.rows import alike_rows
from fdbsde.problem.schedule import ignoring_late_dates
from validation import exact

USUAL = {"S": 100, "K": 100, "M": 1, "vol": 0.2, "r": 0.04, "w": -1, "B": 70, "D": 1, "first": 0.3, "second": 0.8}
AMERICAN, DIVIDENDS = Exercise("american"), Event(["first", "second"], state="x - D")


def stated(**keys):
    plain = {
        "model": BlackScholes(spot="S", drift="r", volatility="vol"),
        "maturity": "M",
        "terminal": "max(w*(x - K), 0)",
        "driver": Linear(rate="r"),
        "parameters": USUAL,
    }
    return Problem(**plain | keys)


def random_rows(count, seed=0):
    random = np.random.default_rng(seed)
    ranges = {"S": (90, 110), "K": (85, 115), "M": (0.1, 1.5), "vol": (0.1, 0.5), "r": (0, 0.08), "B": (60, 85)}
    ranges |= {"D": (0.2, 3), "first": (0.05, 1), "second": (0.05, 1)}
    columns = {name: random.uniform(*ends, count) for name, ends in ranges.items()}
    return columns | {"w": random.choice([-1.0, 1.0], count)}


def together(problem, columns, tol=1e-3, **options):
    with ignoring_late_dates():
        return FiniteDifferences(**options).solve_rows(problem, columns, tol)


def alone(problem, columns, row, tol=1e-3, **options):
    with ignoring_late_dates():
        restated = problem.with_parameters(**{name: values[row] for name, values in columns.items()})
    found = solve(restated, "fd", tol=tol, **options)
    theta = (np.nan, np.nan) if found.theta is None else (found.theta, found.theta_error)
    greeks = found.delta, found.delta_error, found.gamma, found.gamma_error
    return [found.value, found.error, *(each.item() for each in greeks), *theta]


def assert_same_as_solve(problem, columns, found, **options):
    for row in np.flatnonzero(found.solved):
        expected = alone(problem, columns, row, **options)
        assert [each[row] for each in found[1:]] == pytest.approx(expected, rel=1e-7, abs=1e-9, nan_ok=True)


CONTRACTS = {
    "european": {},
    "american": {"exercise": AMERICAN},
    "bermudan": {"exercise": Exercise(5)},
    "exercise on listed dates": {"exercise": Exercise(["first", "second", "T"])},
    "dividends": {"exercise": AMERICAN, "events": [DIVIDENDS], "driver": Funding(lend="r", borrow="r + 0.02")},
    "coupons and a call": {"events": [Event(4, pays="D")], "cancel": Cancel(["first"], "K/8")},
    "knock-out": {"barrier": Barrier(lower="B", upper="2*B + 20", rebate="D")},
    "barrier on dates": {"barrier": Barrier(lower="B", dates=3)},
    "digital": {"terminal": "(x > K) + (abs(x - B) < 5)"},
    "default risk": {"driver": DefaultRisk(rate="r", recovery=0.4, thresholds=[2, 8], intensities=[0.2, 0.02])},
    "margin": {"driver": Margin(rate="r", spread="D/50", level=0.99, period=0.05)},
    "a payoff in t": {"terminal": "max(K*(1 + t) - x, 0)", "exercise": AMERICAN},
    "a European payoff in t": {"terminal": "max(K*(1 + t) - x, 0)"},
    "a smile": {"model": SDE(start="S", drift="r*x", diffusion="x*vol*(1 + 0.3*tanh(2 - x/50))"), "driver": "-r*y"},
    "a curve": {
        "driver": Linear(rate="curve"),
        "curves": {"curve": Curve(kind="linear", times=[0.2, 0.7], values=[0.01, 0.05])},
    },
    "a moving mesh": {"model": BlackScholes(spot="S", drift="r + 0.5", volatility="vol/3"), "driver": 0},
    "brownian": {"model": Brownian(start="S - 100", volatility="20*vol"), "terminal": "abs(x)", "driver": "-r*y"},
    "square root": {"model": SDE(start="S", drift="K - x", diffusion="10*vol*sqrt(x)"), "driver": Discount(rate="r")},
}


@pytest.mark.parametrize("name", CONTRACTS)
def test_a_row_gets_what_solve_gives_it(name):
    problem, columns = stated(**CONTRACTS[name]), random_rows(12)
    found = together(problem, columns)
    assert found.solved.sum() >= 10
    assert_same_as_solve(problem, columns, found)


@pytest.mark.parametrize("options", [{"tol": None}, {"tol": None, "points": 49, "steps": 16, "estimate_error": False}])
def test_the_default_accuracy_and_one_given_grid(options):
    problem, columns = stated(), random_rows(6)
    found = together(problem, columns, **options)
    assert found.solved.all()
    assert_same_as_solve(problem, columns, found, **options)


def test_errors_cover_the_truth_and_are_not_far_wider():
    columns = random_rows(400, seed=1)
    found = together(stated(), columns, tol=1e-4)
    inputs = zip(*(columns[name] for name in ("w", "S", "K", "M", "r", "vol")), strict=True)
    misses = np.abs(found.values - [exact.black_scholes(*row)[0] for row in inputs])
    assert found.solved.all()
    assert (misses <= found.errors).all()
    assert np.median(found.errors / misses) < 12


def test_the_structure_is_built_once_for_each_order_of_dates():
    columns = random_rows(200)
    with ignoring_late_dates():
        assert len(list(alike_rows(stated(exercise=AMERICAN).with_parameters, columns, LinePde))) == 1
        assert len(list(alike_rows(stated(**CONTRACTS["a curve"]).with_parameters, columns, LinePde))) == 1
        groups = list(alike_rows(stated(events=[DIVIDENDS]).with_parameters, columns, LinePde))
    # Neither dividend, either one alone, or both in either order.
    assert len(groups) == 5
    assert sorted(np.concatenate([each.positions for each in groups])) == list(range(200))


def test_rows_are_grouped_by_a_value_that_shapes_the_problem():
    problem = stated(exercise=Exercise("count"), parameters=USUAL | {"count": 2})
    columns = random_rows(9) | {"count": np.array([2.0, 3, 4] * 3)}
    assert len(list(alike_rows(problem.with_parameters, columns, LinePde))) == 3
    found = together(problem, columns)
    assert found.solved.all()
    assert_same_as_solve(problem, columns, found)


@pytest.mark.parametrize("place", [0, 3])
@pytest.mark.parametrize(
    "odd", [{"vol": -0.2}, {"S": -1}, {"S": 50}, {"M": 0}, {"M": -1}, {"first": -0.1}, {"first": 46000}, {"B": 300}]
)
def test_a_bad_or_unusual_row_is_left_and_loses_no_other(odd, place):
    problem, columns = stated(barrier=Barrier(lower="B", upper=200), events=[DIVIDENDS]), random_rows(5)
    before = together(problem, columns)
    for name, value in odd.items():
        columns[name][place] = value
    found, others = together(problem, columns), np.arange(5) != place
    assert found.solved.tolist() == others.tolist()
    assert found.values[others] == pytest.approx(before.values[others], rel=1e-12)


def test_dates_that_meet_each_other_or_the_maturity():
    problem = stated(exercise=Exercise(["first", "T"]), events=[DIVIDENDS])
    columns = {"first": np.array([0.3, 0.8, 1, 0.8, 0.9, 1.2]), "second": np.array([0.8, 0.8, 0.5, 1, 0.8, 0.8])}
    found = together(problem, columns)
    assert found.solved[[0, 1, 4, 5]].all()
    assert_same_as_solve(problem, columns, found)


def test_a_row_that_misses_its_tolerance_is_left():
    assert not together(stated(exercise=AMERICAN), {"K": np.array([100.0])}, tol=1e-9).solved.any()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Subclass(Problem):
    pass


@pytest.mark.parametrize(
    "problem",
    [
        stated(barrier=Barrier(lower="B", kind="in")),
        stated(jumps=MertonJumps(intensity=0.1, mean=-0.1, deviation=0.2)),
        stated(terminal="floor(x/K)"),
        stated(terminal="exp(-100*(x - K)^2)"),
        stated(terminal="1/(1e-4 + (x - K)^2)"),
        Subclass(**stated()._keys()),
    ],
)
def test_other_structures_are_left_to_solve(problem):
    found = together(problem, random_rows(3))
    assert found is None or not found.solved.any()
