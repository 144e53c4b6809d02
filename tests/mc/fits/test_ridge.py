"""The ridge fit, against closed forms and against `fd` on the equal problem in one dimension."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from fdbsde import BlackScholes, Brownian, Exercise, InputError, Linear, Problem, load_solution, solve
from mc.fits.subspace import relevant_directions
from validation import exact
from validation.known_grids import on_geometric_mean

D = 12
DIRECTION = np.linalg.qr(np.random.default_rng(0).standard_normal((D, 2)))[0].T
A, B = DIRECTION


def along(terminal, driver, maturity=1):
    """A problem in s along a hidden direction, and the same on a line."""
    keys = {"maturity": maturity, "terminal": terminal, "driver": driver}
    several = Problem(model=Brownian(dimension=D), parameters={"a": A, "s": "dot(a, x)"}, **keys)
    return several, Problem(model=Brownian(), parameters={"s": "x"}, **keys)


def assert_sharp(found, truth, widest):
    assert found.diagnostics["fit"] == "ridge"
    assert abs(found.value - truth) <= 1.6 * found.error <= 1.6 * widest


def test_its_interval_holds_for_about_95_percent_of_seeds():
    value, delta = exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[:2]
    call = Problem(
        model=BlackScholes(spot=100, drift=0.05, volatility=0.2),
        maturity=1,
        terminal="max(x - 100, 0)",
        driver=Linear(rate=0.05),
    )
    runs = [solve(call, "regression", seed=seed) for seed in range(80)]
    misses = np.array(
        [(abs(each.value - value) / each.error, abs(each.delta[0] - delta) / each.delta_error[0]) for each in runs]
    )
    assert np.all(np.mean(misses <= 1, axis=0) >= 0.9)
    assert np.all(np.median(misses, axis=0) > 0.1)


def test_rare_paths_decide_a_front():
    several, one = along("where(s > 5, 1, 0)", "3*y*(1 - y)", maturity=2.5)
    found = solve(several, tol=0.01, seed=1)
    assert_sharp(found, solve(one, "fd", tol=1e-4).value, 0.01)


def test_an_entropic_digital_three_deviations_away():
    found = solve(along("8*(s > 3)", "sum(z**2)/2")[0], tol=0.005, seed=1)
    assert_sharp(found, math.log1p(math.expm1(8) * norm.sf(3)), 0.005)


def test_delta_lies_along_the_direction():
    several, one = along("abs(s - 0.3)", "0.4*norm(z) - 0.5*abs(y - 0.6)")
    found, truth = solve(several, seed=1), solve(one, "fd", tol=1e-5)
    assert_sharp(found, truth.value, 2e-3)
    assert np.all(np.abs(found.delta - truth.delta[0] * A) <= 1.6 * found.delta_error)
    assert found.delta_error.max() < 0.03 * np.abs(found.delta).max()


def test_a_put_for_sixty_years_is_the_perpetual_one():
    rate = 0.12
    line = Problem(
        model=BlackScholes(spot=100, drift=rate, volatility=0.2),
        maturity=60,
        terminal="max(100 - G, 0)",
        driver=Linear(rate=rate),
        exercise=Exercise("american"),
        parameters={"G": "x"},
    )
    several, one = on_geometric_mean(line, [100] * 5, 0.3, 0.4)
    variance = one.model.volatility**2
    power = np.roots([variance / 2, rate - one.model.dividend - variance / 2, -rate]).min()
    boundary = 100 * power / (power - 1)
    assert_sharp(solve(several, seed=1), (100 - boundary) * (100 / boundary) ** power, 0.05)


def step(x):
    return 1.0 if np.dot(A, x) > 0.5 else 0.0


def kinks(x):
    return max(np.dot(A, x), 0.0) * abs(np.dot(B, x))


def test_the_plane_at_which_a_python_function_jumps_is_found():
    problem = Problem(model=Brownian(dimension=D), maturity=1, terminal=step, driver="0.5*norm(z)")
    assert_sharp(solve(problem, seed=1), 0.5, 1e-3)  # The worst drift is 0.5 toward the step.


def test_the_two_directions_of_a_python_function_are_found():
    found = relevant_directions(Problem(model=Brownian(dimension=D), maturity=1, terminal=kinks).equation)
    assert found @ found.T == pytest.approx(DIRECTION.T @ DIRECTION, abs=1e-4)


def test_a_product_of_powers_has_one_direction_and_a_far_term_adds_another():
    def directions(terminal):
        model = BlackScholes(spot=[1, 1, 1], volatility=0.2)
        return relevant_directions(Problem(model=model, maturity=1, terminal=terminal).equation).shape[1]

    assert directions("max(x[0]**0.3*x[1]/x[2] - 1, 0)") == 1
    assert directions("max(x[0]**0.3*x[1]/x[2] - 1, 0) + 1000*(x[1] > 50)") == 2


def test_the_basis_is_refused_without_a_direction():
    problem = Problem(model=Brownian(dimension=3), maturity=1, terminal="max(x)")
    with pytest.raises(InputError, match="one direction only"):
        solve(problem, "regression", basis="ridge")


def test_its_surface_is_accurate_and_is_saved(tmp_path):
    several, one = along("tanh(2*s)", "y - y**3")
    solve(several, seed=1).save(tmp_path / "front.npz")
    found = load_solution(tmp_path / "front.npz").u(0.5, 0.7 * A + 2 * B)
    assert found == pytest.approx(solve(one, "fd").u(0.5, 0.7), abs=2e-3)


def test_a_term_that_acts_for_a_short_time_has_its_delta():
    driver = "1000*x[1]*(t > 0.4)*(t < 0.4001)"
    found = solve(Problem(model=Brownian(dimension=4), maturity=1, terminal="abs(x[0] - 1)", driver=driver), seed=1)
    assert abs(found.delta[1] - 0.1) <= 1.6 * found.delta_error[1]
