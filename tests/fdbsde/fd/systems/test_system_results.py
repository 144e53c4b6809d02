"""What a solved system gives: u, Greeks and choices by mode, sensitivities, tables and saved files."""

import math
import pickle

import numpy as np
import pytest

import fdbsde
from fdbsde import BlackScholes, Event, Exercise, FurtherEquation, InputError, Mode, Problem, solve
from validation.exact import black_scholes

DATES = [0.25, 0.5, 0.75, 1.0]


def strip(dates=DATES, **changes):
    """A swing with a right for every date, which is a strip of calls."""
    keys = {
        "model": BlackScholes(spot="S", drift=0.05, volatility="vol"),
        "maturity": 1,
        "terminal": 0,
        "driver": "-0.05*y",
        "parameters": {"S": 100, "K": 100, "vol": 0.2},
        "modes": {"left": Mode(count=6, start=len(dates))},
        "events": [Event(dates, choose={"use": [0, 1]}, pays="use*(x - K)", modes={"left": "left - use"})],
    }
    return Problem(**keys | changes)


def calls(spot=100, strike=100, volatility=0.2, t=0.0):
    return sum(black_scholes(1, spot, strike, date - t, 0.05, volatility)[0] for date in DATES if date > t)


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


@pytest.fixture(scope="module")
def solution():
    return solve(strip(), "fd", tol=1e-5, sensitivities=["K", "vol", "S"])


def test_greeks_and_sensitivities(solution):
    delta = slope(calls, 100, 1e-3)
    assert abs(solution.delta[0] - delta) <= solution.delta_error[0] + 1e-8 < 1e-4
    assert (
        abs(solution.gamma[0, 0] - slope(lambda x: slope(calls, x, 1e-2), 100, 1e-2))
        <= solution.gamma_error[0, 0] + 1e-8
    )
    assert (
        abs(solution.theta - slope(lambda t: calls(t=t), 0, 1e-5)) <= solution.theta_error < 1e-3 * abs(solution.theta)
    )
    truths = {
        "S": delta,
        "K": slope(lambda k: calls(strike=k), 100, 1e-3),
        "vol": slope(lambda v: calls(volatility=v), 0.2, 1e-5),
    }
    for name, found in solution.sensitivities.items():
        assert abs(found["value"] - truths[name]) <= found["error"] + 1e-7 < 1e-3 * abs(truths[name])


def test_u_between_dates_and_on_them(solution):
    x = np.array([80.0, 99, 101, 130])
    between = solution.at(0.6, x, modes={"left": 2})
    assert np.all(np.abs(between.u - [calls(each, t=0.6) for each in x]) <= between.u_error)
    assert between.u_error.max() < 1e-2
    assert np.isnan(between.choice["use"]).all()
    on_date = solution.at(0.5, x, modes={"left": 3})
    assert np.all(np.abs(on_date.u - np.maximum(x - 100, 0) - [calls(each, t=0.5) for each in x]) <= on_date.u_error)
    assert on_date.choice["use"].tolist() == [0, 0, 1, 1]
    deltas = (x > 100) + np.array([slope(lambda s: calls(s, t=0.5), each, 1e-3) for each in x])
    assert on_date.delta[:, 0] == pytest.approx(deltas, abs=1e-4)
    assert solution.at(1, x, modes={"left": 1}).u == pytest.approx(np.maximum(x - 100, 0))
    assert solution.u(0.3, x, modes={"left": 0}).tolist() == [0] * 4


def test_a_choice_today_is_made_at_the_start():
    found = solve(strip([0, *DATES]).with_parameters(K=90), "fd")
    assert abs(found.value - 10 - calls(strike=90)) <= found.error < 1e-4
    assert found.delta[0] == pytest.approx(1 + slope(lambda x: calls(x, 90), 100, 1e-3), abs=1e-5)
    assert "choice use = 1" in str(found)


def test_maturity_zero_applies_the_events():
    keys = {"maturity": 0, "equations": {"twice": FurtherEquation(terminal="left", quantity=2)}}
    found = solve(strip([0], **keys).with_parameters(K=90))
    assert (found.value, found.delta[0], found.equations["twice"]["value"]) == pytest.approx((10, 1, 0))


def test_what_was_not_solved_is_refused(solution):
    for arguments, message in [
        ({"modes": {"left": 5}}, "cannot be reached from the start"),
        ({"modes": {"left": 0.5}}, "the mode left has no value 0.5"),
        ({"modes": {"lefft": 1}}, "did you mean 'left'"),
        ({"equation": "other"}, "no equation 'other'"),
    ]:
        with pytest.raises(InputError, match=message):
            solution.u(0, 100, **arguments)
    counted = solve(strip(modes={"n": Mode(count=5)}, events=[Event(DATES, modes={"n": "n + 1"})], terminal="n"), "fd")
    assert counted.u(0.6, 100, modes={"n": 2}) == pytest.approx(4 * math.exp(-0.02))
    with pytest.raises(InputError, match=r"n = 2 cannot be reached at t = 0\.1"):
        counted.u(0.1, 100, modes={"n": 2})
    with pytest.raises(InputError, match="no implied volatility"):
        solution.implied_volatility()
    with pytest.raises(InputError, match=r"no \[modes\]"):
        solve(fdbsde.load("call")).u(0, 100, modes={"left": 1})


def test_histories_that_do_not_fit_together_give_the_same_values(solution, monkeypatch):
    t, x = np.array([0.1, 0.5, 0.9]), np.array([95.0, 105, 110])
    expected = [solution.u(t[k:], x[k:], modes={"left": 4 - k}) for k in range(3)]
    monkeypatch.setattr("fdbsde.fd.systems.solved._KEPT_BYTES", 1e5)
    again = solve(strip(), "fd", tol=1e-5)
    for k in (2, 1, 0):
        assert again.u(t[k:], x[k:], modes={"left": 4 - k}).tolist() == expected[k].tolist()


def test_a_saved_or_pickled_solution_keeps_its_equations_and_modes(tmp_path):
    found = solve(strip(equations={"share": FurtherEquation(terminal=lambda x, left: x + left)}), "fd", tol=1e-3)
    found.save(tmp_path / "swing.npz")
    assert fdbsde.load_solution(tmp_path / "swing.npz").equations == found.equations
    for other in (
        fdbsde.load_solution(tmp_path / "swing.npz", problem=found.problem),
        pickle.loads(pickle.dumps(found)),
    ):
        assert other.to_dict()["equations"] == found.to_dict()["equations"]
        assert other.u(0.4, 90, equation="share", modes={"left": 3}) == found.u(
            0.4, 90, equation="share", modes={"left": 3}
        )


def test_tables_sweeps_and_implied_parameters():
    table = fdbsde.solve_many(strip(), {"K": [90, 110], "S": [100, 105]}, "fd", tol=1e-4)
    assert np.all(np.abs(table.values - [calls(100, 90), calls(105, 110)]) <= table.errors)
    swept = fdbsde.sweep(strip(), {"S": [90, 100, 110]}, "fd", tol=1e-4)
    assert swept.values == pytest.approx([calls(each) for each in (90, 100, 110)], abs=1e-4)
    assert fdbsde.implied(strip(), "vol", [calls(volatility=0.3)]).values == pytest.approx([0.3], abs=1e-5)


@pytest.mark.parametrize("dates", [4, "american"])
def test_the_exercise_boundary_and_the_grid_of_one_mode(dates):
    def put(strike, **keys):
        model = BlackScholes(spot=100, drift=0.05, volatility=0.2)
        keys |= {"terminal": f"max({strike} - x, 0)", "driver": "-0.05*y", "exercise": Exercise(dates)}
        return solve(Problem(model=model, maturity=1, **keys), "fd", tol=1e-4)

    system, plain = put("100 + 10*m", modes={"m": Mode(count=2, intensities=[[0, 1], [0, 0]])}), put(110)
    found, expected = system.exercise_boundary(modes={"m": 1}), plain.exercise_boundary()
    assert np.interp([0.25, 0.5], *found) == pytest.approx(np.interp([0.25, 0.5], *expected), abs=0.2)
    grid = system.grid(modes={"m": 1})
    assert np.interp(100, grid.x[0, :, 0], grid.u[0]) == pytest.approx(plain.value, abs=1e-2)
