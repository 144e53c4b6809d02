import numpy as np
import pytest
from scipy.special import ndtr

import fdbsde
from fdbsde import Barrier, BlackScholes, Brownian, Curve, Event, Exercise, Funding, Heston, Linear, Problem
from fdbsde.problem.similarity import similarity
from fdbsde.studies import batches

RATE, VOLATILITY = 0.03, 0.25
HESTON = Heston(spot="S", variance=0.04, mean_reversion=1, long_variance=0.04, vol_of_variance=0.3, correlation=-0.5)


def stated(**keys):
    plain = {
        "model": BlackScholes(spot="S", drift=RATE, volatility="v"),
        "terminal": "max(x - K, 0)",
        "driver": Linear(rate=RATE),
        "parameters": {"S": 100, "K": 100, "v": VOLATILITY},
    }
    return Problem(maturity=1, **plain | keys)


def gain_of_a_doubled_strike(problem):
    stretch = np.array([2.0, 1.0] if isinstance(problem.model, Heston) else [2.0] * problem.dimension)
    return similarity(problem.equation, problem.with_parameters(K=200).equation, stretch)


@pytest.fixture
def own_solves(monkeypatch):
    points, solve_point = [], batches._solve_row

    def counting(*arguments):
        points.append(arguments[-1])
        return solve_point(*arguments)

    monkeypatch.setattr(batches, "_solve_row", counting)
    return points


@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ({}, 2),
        ({"terminal": "x > K"}, 1),
        ({"terminal": "max(x^2 - K^2, 0)"}, 4),
        ({"terminal": "K*log(x/K)", "exercise": Exercise(4)}, 2),
        ({"driver": Funding(lend=0.01, borrow=0.06), "barrier": Barrier(lower="0.8*K", rebate="K/50")}, 2),
        ({"barrier": Barrier(lower="0.4*K", kind="in"), "events": [Event([0.5], state="max(x - K/20, 0)")]}, 2),
        ({"model": HESTON, "terminal": "max(x[0] - K, 0)"}, 2),
        ({"model": BlackScholes(spot="S", volatility=0.2, dimension=2), "terminal": "max(max(x) - K, 0)"}, 2),
    ],
)
def test_a_change_of_units_is_proved(keys, gain):
    problem = stated(**keys).with_parameters(S=170)
    assert gain_of_a_doubled_strike(problem) == pytest.approx(gain)


@pytest.mark.parametrize(
    "keys",
    [
        {"terminal": "min(max(x - K, 0), 1e6)"},  # However far away, the cap is another problem.
        {"terminal": "floor(x - K)"},
        {"terminal": "x*(K - 150)"},
        {"driver": "-0.01*y^2"},
        {"driver": "1 - 0.01*y"},
        {"driver": "-0.01*y*K/100"},
        {"barrier": Barrier(upper=1e4)},
        {"barrier": Barrier(lower=50, kind="in")},
        {"barrier": Barrier(upper="2*K", rebate=1)},
        {"events": [Event([0.5], state="max(x - 5, 0)")]},
        {"events": [Event(["K/400"], pays="K/100")]},
        {"exercise": Exercise("american", payoff="max(x - 100, 0)")},
        {"model": Brownian(start="S", volatility=20), "driver": 0},
        {"model": fdbsde.SDE(start="S", diffusion="2*sqrt(x)", lower=0), "driver": 0},
        {"model": fdbsde.SDE(start="S", diffusion="0.2*x", lower=50), "driver": 0},
        {"model": HESTON, "terminal": "max(x[0] + x[1] - K, 0)"},
        {"model": HESTON, "terminal": "max(sum(x) - K, 0)"},
        {"curves": {"r": Curve(kind="linear", times=[0, 1], values=[0.01, "K/1000"])}, "driver": "-r*y"},
        {"jumps": fdbsde.MertonJumps(intensity=0.1, mean=-0.1, deviation="K/1000")},
    ],
)
def test_any_number_that_keeps_its_unit_ends_the_proof(keys):
    assert gain_of_a_doubled_strike(stated(**keys)) is None


@pytest.mark.parametrize("terminal", ["max(x - K, 0)", "x > K"])
def test_strikes_and_spots_share_solves_and_keep_their_errors(own_solves, terminal):
    ranges = {"K": np.linspace(70, 140, 21), "v": [0.1, 0.3], "S": [90, 100, 115]}
    table = fdbsde.sweep(stated(terminal=terminal), ranges, tol=1e-5)
    strike, volatility, spot = np.meshgrid(*ranges.values(), indexing="ij")
    score = (np.log(spot / strike) + RATE) / volatility - volatility / 2
    value = np.exp(-RATE) * ndtr(score)
    delta = np.exp(-RATE - score**2 / 2) / (np.sqrt(2 * np.pi) * spot * volatility)
    if "max" in terminal:
        delta = ndtr(score + volatility)
        value = spot * delta - strike * value
    assert np.all(np.abs(table.values - value) <= table.errors) and table.errors.max() <= 1e-5
    misses = np.abs(np.reshape([row.delta for row in table.rows], delta.shape) - delta)
    assert np.all(misses <= table.delta_errors[..., 0]) and table.delta_errors.max() < 1e-4
    assert [list(row.parameters) for row in table.rows] == [list(ranges)] * value.size
    assert len(own_solves) < 0.6 * value.size


def test_points_that_are_another_problem_are_solved_alone(own_solves):
    """Beyond the barrier the contract has ended, and a negative spot is an input error."""
    problem, spots = stated(barrier=Barrier(upper=130, rebate=1)), [-1, *np.linspace(95, 105, 30), 130, 140]
    table = fdbsde.sweep(problem, {"S": spots}, tol=1e-4)
    assert [point["S"] for point in sorted(own_solves, key=lambda point: point["S"])] == [-1, 130, 140]
    assert table.rows[0].failure and table.values[-2:].tolist() == [1, 1]
    assert table.values[3] == pytest.approx(fdbsde.solve(problem.with_parameters(S=spots[3]), tol=1e-6).value, abs=1e-4)


def test_given_sizes_are_run_at_every_point():
    strikes, sizes = np.linspace(95, 105, 30), {"points": 41, "steps": 8, "estimate_error": False}
    alone = [fdbsde.solve(stated().with_parameters(K=strike), "fd", **sizes).value for strike in strikes]
    assert fdbsde.sweep(stated(), {"K": strikes}, "fd", **sizes).values == pytest.approx(alone, rel=1e-12)


def test_shared_rows_resume(tmp_path, monkeypatch):
    ranges, journal = {"K": np.linspace(95, 105, 30)}, tmp_path / "rows"
    first = fdbsde.sweep(stated(), ranges, tol=1e-4, journal=journal)
    monkeypatch.setattr(fdbsde.FiniteDifferences, "estimate", None)
    assert fdbsde.sweep(stated(), ranges, tol=1e-4, journal=journal).to_csv() == first.to_csv()


def test_a_sweep_prints_as_a_table():
    lines = str(fdbsde.sweep(stated(), {"v": [0.25, -1]}, tol=1e-4)).splitlines()
    assert lines[0].split()[:3] == ["v", "=", "0.25"] and "11.348" in lines[0] and "failed" in lines[1]
