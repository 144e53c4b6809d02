"""Systems by regression: known values in many dimensions, repeatability, options and refusals."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import fdbsde
from fdbsde import BlackScholes, Brownian, Event, FurtherEquation, Mode, Problem, SolverError, UnsupportedError, solve

SWING = Problem(
    model=BlackScholes(dimension=8, spot=100, drift=0.05, volatility=0.3, correlation=0.4),
    maturity=1,
    terminal=0,
    driver="-0.05*y",
    modes={"rights": Mode(count=5, start=4)},
    events=[
        Event(dates=12, choose={"use": [0, 1]}, pays="use*(100 - exp(mean(log(x))))", modes={"rights": "rights - use"})
    ],
)
# By dynamic programming on the geometric mean.
SWING_VALUE = 26.2354


def on_a_line(**keys):
    return Problem(**{"model": Brownian(), "maturity": 1, "terminal": "x**2", "modes": {"m": Mode(count=2)}, **keys})


def test_a_swing_option_on_eight_assets():
    found = solve(SWING, tol=0.02, seed=1)
    assert found.method == "regression"
    assert abs(found.value - SWING_VALUE) <= found.error
    assert 0 < found.diagnostics["dual_gap"] < 0.01


def test_two_equations_that_read_each_other_in_ten_dimensions():
    """They are solved by sin(s + t) and cos(s + t)."""
    problem = Problem(
        model=Brownian(dimension=10, start=0.2),
        maturity=1,
        terminal="sin(s + T)",
        driver="y*(1.5 - y**2 - other**2) - other",
        parameters={"s": "sum(x)/sqrt(d)"},
        equations={"other": FurtherEquation(terminal="cos(s + T)", driver="main + sum(z_of(main))/sqrt(d)/2")},
    )
    found, s = solve(problem, "regression", tol=0.005, seed=1), 0.2 * math.sqrt(10)
    assert abs(found.value - math.sin(s)) <= found.error
    assert abs(found.equations["other"]["value"] - math.cos(s)) <= found.equations["other"]["error"]
    assert np.all(np.abs(found.delta - math.cos(s) / math.sqrt(10)) <= 1.7 * found.delta_error)


def test_the_fit_of_an_equation_that_is_read_counts_in_the_error():
    """The other equation is cos(3x) exp(-4.5 (1 - t)), which one cell cannot follow."""
    other = {"other": FurtherEquation(terminal="cos(3*x)", driver=0)}
    problem, t = on_a_line(terminal=0, driver="other**2", modes={}, equations=other), np.linspace(0, 1, 20001)
    truth = np.trapezoid(np.exp(-9 * (1 - t)) * (1 + np.exp(-18 * t)) / 2, t)
    found = solve(problem, "regression", cells=1, steps=64, paths=2048, seed=1)
    assert found.diagnostics["error_parts"]["fit"] > 0.1 * truth
    assert abs(found.value - truth) <= found.error


def test_a_value_far_in_the_tail_is_within_its_error():
    """The payment needs a move of 4.5 deviations."""
    found = solve(on_a_line(terminal="1e6*(x > 4.5 + m)"), "regression", tol=0.1, seed=1)
    assert abs(found.value - 1e6 * math.erfc(4.5 / math.sqrt(2)) / 2) <= 1.3 * found.error


def test_z_is_given_where_a_coordinate_without_noise_has_no_delta():
    model = fdbsde.SDE(start=[1, 0], drift=[0, "x[0]"], diffusion=[["0.2*x[0]", 0], [0, 0]])
    found = solve(on_a_line(model=model, terminal="x[1] + m"), "regression", paths=256, steps=4, seed=1)
    assert found.z == pytest.approx([0.2, 0], abs=0.01)


@pytest.mark.parametrize("speed", [0.1, 1e4])
def test_constant_intensities_give_the_matrix_exponential(speed):
    rates = speed * np.array([[-3.0, 1, 2], [0, -0.001, 0.001], [4, 0, -4]])
    modes = {"m": Mode(count=3, intensities=(rates * (rates > 0)).tolist())}
    found = solve(on_a_line(terminal="m**2", modes=modes), "regression", seed=1)
    assert abs(found.value - expm(rates)[0] @ [0, 1, 4]) <= found.error < 1e-6


def test_one_seed_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("FDBSDE_THREADS", threads)
        solution = solve(SWING, "regression", paths=2560, training=2560, seed=5)
        found.append((solution.value, solution.error, *solution.delta))
    assert found[0] == found[1]


def test_a_solution_is_saved_and_pickled_with_its_fit(tmp_path, monkeypatch):
    found, x = solve(SWING, "regression", seed=1), np.full((2, 8), [[85.0], [110.0]])
    found.save(tmp_path / "swing.npz")
    monkeypatch.setattr(fdbsde.Regression, "estimate", None)
    for copy in (fdbsde.load_solution(tmp_path / "swing.npz"), pickle.loads(pickle.dumps(found))):
        point = copy.at(0.5, x, modes={"rights": 3})
        np.testing.assert_array_equal(point.u, found.u(0.5, x, modes={"rights": 3}))
        assert point.choice["use"].tolist() == [1, 0]


def test_given_steps_are_left_out_of_the_error():
    problem = on_a_line(driver="-abs(y)*(1 + m)")
    assert solve(problem, "regression", steps=8, seed=1).omits == ("time",)
    assert math.isnan(solve(problem, "regression", estimate_error=False, seed=1).error)
    with pytest.raises(fdbsde.InputError, match="too few for the contract's dates; use at least 12"):
        solve(SWING, "regression", steps=5)


def test_a_tolerance_beyond_the_budget_raises():
    with pytest.raises(fdbsde.ToleranceError, match="budget"):
        solve(SWING, "regression", tol=1e-6, budget=1e7, seed=1)


def test_a_formula_that_is_not_finite_is_named():
    with pytest.raises(SolverError, match="terminal function of main is not finite at t = 1"):
        solve(on_a_line(terminal="sqrt(x + 1 + m)"), "regression", seed=1)


def test_an_intensity_that_turns_negative_far_out_is_named():
    modes = {"m": Mode(count=2, intensities=[[0, "3 + x"], [1, 0]])}
    with pytest.raises(fdbsde.InputError, match=r"modes.m.intensities\[0\]\[1\] is -"):
        solve(on_a_line(modes=modes), "regression", seed=1)


@pytest.mark.parametrize(
    "option",
    [{"scheme": "one-step"}, {"basis": "learned"}, {"degree": 2}, {"antithetic": True}, {"sequence": "sobol"}],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_does_not_serve_is_refused_by_name(option):
    with pytest.raises(UnsupportedError, match=f"option {next(iter(option))} does not take a system"):
        solve(SWING, "regression", **option)


OTHER = {"other": FurtherEquation(terminal="x", driver=0)}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"events": [Event(dates="american", choose={"to": [0, 1]}, pays=-1, modes={"m": "to"})]}, "at any time"),
        ({"events": [Event(dates=2, pays="z_of(other)[0]")], "equations": OTHER}, "only in a driver"),
        ({"events": [Event(dates=2, pays="other", state="x/2")], "equations": OTHER}, "an event of its own"),
        (
            {
                "model": BlackScholes(spot=1, volatility="0.2 + 4*m"),
                "modes": {"m": Mode(count=2, intensities=[[0, 1], [1, 0]])},
            },
            "so large",
        ),
    ],
)
def test_what_is_not_solved_is_refused(keys, words):
    with pytest.raises(UnsupportedError, match=words):
        solve(on_a_line(**keys), "regression")


def test_jumps_are_refused():
    with pytest.raises(UnsupportedError, match="jumps with cancellation or a knock-in, or in a system"):
        solve(dataclasses.replace(SWING, jumps=fdbsde.MertonJumps(intensity=1, mean=0, deviation=0.1)), "regression")


@pytest.mark.parametrize("method", ["stratified", "nested", "bounds", "linearised"])
def test_the_other_sampled_methods_refuse_systems(method):
    for problem in (on_a_line(), on_a_line(modes={}, equations=OTHER)):
        with pytest.raises(UnsupportedError, match=f"{method} does not take (modes|further equations)"):
            solve(problem, method)
