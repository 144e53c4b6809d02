import logging
import math

import numpy as np
import pytest

from fdbsde import BlackScholes, Brownian, Coherent, Problem, solve
from fdbsde.problem.comparison import comparison_bounds
from fdbsde.solving import Estimate, Status
from fdbsde.solving.clipping import clipped
from mc.engine.simulation import Simulation
from mc.engine.states import States
from mc.fits.structured.family import Structured
from mc.refinement import forecast
from mc.refinement.extrapolation import LevelValue, extrapolation
from mc.regression import Regression

FRONT = Problem(model=Brownian(), maturity=4, terminal="x > 3", driver="y*(1 - y)")


def miss_and_error(levels, factor):
    found = extrapolation(levels, factor)
    return abs(found.value(levels)), math.hypot(found.remainder, found.noise(levels))


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(("order", "factor"), [(2, 1), (1.5, 1), (2, 1.5), (1, 1.5), (0.75, 3), (0.5, 4), (1, 4)])
def test_a_bias_of_one_order_is_covered_and_lessened(order, factor, count):
    levels = [LevelValue(2 ** (-order * k), 0.0) for k in range(count)]
    miss, error = miss_and_error(levels, factor)
    assert miss <= error
    assert count == 2 or error < 1.2 * levels[-1].value


@pytest.mark.parametrize("second", np.linspace(-8, 8, 33))
def test_three_levels_see_two_terms_that_cancel(second):
    levels = [LevelValue(2.0**-k + second * 4.0**-k, 0.0) for k in range(3)]
    miss, error = miss_and_error(levels, 1.5)
    assert miss <= error * (1 + 1e-9)


@pytest.mark.parametrize("bias", [0, 1, 3, 10, 100])
@pytest.mark.parametrize(("order", "factor"), [(2, 1), (1, 1.5), (0.5, 4)])
def test_noisy_levels_are_covered_at_any_size_of_bias(order, factor, bias):
    noises = np.random.default_rng(0).standard_normal((400, 3))
    runs = [[LevelValue(bias * 2 ** (-order * k) + each[k], 1.96) for k in range(3)] for each in noises]
    assert np.mean([miss <= error for miss, error in (miss_and_error(each, factor) for each in runs)]) >= 0.88


def test_a_driver_without_a_bounded_slope_still_has_constant_bounds():
    assert comparison_bounds(FRONT.equation) == (0, 1)
    escaping = Problem(model=Brownian(), maturity=1, terminal=0, driver="sqrt(abs(y))")
    assert comparison_bounds(escaping.equation)[1] == math.inf


@pytest.mark.parametrize(
    ("given", "wanted"),
    [((0.4, 35), (0.4, 0.6)), ((1.1, 0.3), (1, 0.2)), ((0.4, 0.1), (0.4, 0.1)), ((2, 0.5), (2, 0.5))],
)
def test_an_interval_is_cut_to_the_bounds(given, wanted):
    value, error = given
    keys = {"sources": ("sampling",), "z": np.zeros(1), "delta": np.zeros(1), "status": Status.MISSED}
    found = clipped(FRONT.equation, Estimate(value=value, error=error, error_parts={"fit": error}, **keys), None)
    assert (found.value, found.error) == pytest.approx(wanted)
    assert found.error_parts == pytest.approx({"fit": found.error})


def test_a_long_wait_is_announced_once_before_it_begins(monkeypatch, caplog):
    now = [0.0]
    monkeypatch.setattr(forecast.time, "perf_counter", lambda: now[0])
    watch = forecast.Forecast(tol=0.01)
    with caplog.at_level(logging.WARNING, "fdbsde"):
        for work in (1, 2, 4):
            watch.run(lambda work=work: now.__setitem__(0, now[0] + work), work, ahead=600)
    assert caplog.messages == ["tol = 0.01 will take another 10 minutes or more; a larger tol is much quicker"]


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_gains_of_a_structured_fit_from_its_curvature_have_mean_zero(correlation):
    model = BlackScholes(spot=100, volatility=[0.2, 0.3, 0.4], correlation=correlation)
    problem = Problem(model=model, maturity=1, terminal="sum(max(x - 100, 0)) + max(x[0] - x[1], 0) + max(x)")
    simulation = problem.equation.derived(Simulation)
    fitted = Structured(Regression(), simulation, seed=1).design(0, None).fit(0)
    # Plus and minus sqrt(d) along each axis integrate any quadratic exactly.
    normals = np.tile(math.sqrt(3) * np.hstack([np.eye(3), -np.eye(3)]), 64)
    states = States(fitted.forward, 8, np.repeat(fitted.forward.start[:, None], 384, axis=1))
    gains = fitted.regressor.curvature_gains(simulation, states, normals)
    assert abs(gains.mean()) < 1e-10 < 0.01 < gains.std()


def test_a_book_under_a_kinked_driver_has_a_sharp_error():
    def book(count):
        return Problem(
            model=BlackScholes(spot=[100] * count, drift=0.03, volatility=0.25),
            maturity=1,
            terminal="sum(min(max(x - 95, 0), 20))",
            driver=Coherent(rate=0.03, aversion=0.3, set="box"),
        )

    found, truth = solve(book(8), seed=1), 8 * solve(book(1), "fd").value
    assert abs(found.value - truth) <= 1.6 * found.error < 2e-3 * truth


def test_the_bias_of_a_much_poorer_fit_may_hide_that_of_the_steps():
    miss, error = miss_and_error([LevelValue(0.16, 0.03, bias=0.35), LevelValue(0.15, 0.03, bias=0.01)], 1.5)
    assert miss < error
