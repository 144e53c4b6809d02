"""Problems on which a look at a few points gives the wrong idea, each against a value known from elsewhere."""

import math

import numpy as np
import pytest
import sympy
from scipy.integrate import quad
from scipy.stats import norm

from fdbsde import (
    SDE,
    BlackScholes,
    Brownian,
    Exercise,
    Funding,
    Heston,
    InputError,
    Linear,
    Margin,
    Problem,
    UnsupportedError,
    solve,
)
from fdbsde.problem.breaks import surveyed_times
from fdbsde.problem.domain import Domain
from fdbsde.solving.implied import implied_volatility
from lattices.walks.gaussian import TimeChange
from mc.engine.simulation import Simulation
from mc.engine.unseen import unseen_error
from mc.fits.features import is_closed

# Of width 0.002 and area 1, between the points of any coarse look.
WINDOW = "500*(t > 0.2705)*(t < 0.2725)"
STOCK = BlackScholes(spot=100, drift=0.05, volatility=0.2)


def problem(model, terminal="x[0]", **keys):
    return Problem(model=model, maturity=1, terminal=terminal, **keys)


def put(spot, strike, volatility, rate):
    d1 = (math.log(spot / strike) + rate) / volatility + volatility / 2
    return strike * math.exp(-rate) * norm.cdf(volatility - d1) - spot * norm.cdf(-d1)


@pytest.mark.parametrize(("method", "tol"), [("regression", 0.02), ("fd", 1e-3), ("lattice", 1e-2)])
def test_a_later_drift_takes_the_state_through_zero(method, tol):
    found = solve(problem(SDE(start=1, drift="-4*t", diffusion="0.2*x")), method, tol=tol, seed=1)
    assert abs(found.value + 1) <= 2 * tol


@pytest.mark.parametrize(
    ("model", "lower"),
    [
        (SDE(start=1, drift="2*(1 + sin(9*t) - x)", diffusion="sqrt(x)"), [0]),
        (SDE(start=1, drift="t - t**2 - x", diffusion="sqrt(x)"), [0]),
        (SDE(start=1, drift="0.05*x", diffusion="0.2*x**0.7"), [0]),
        (SDE(start=[1, 0.04], drift=[0, "0.04 - x[1]"], diffusion=["x[0]*sqrt(x[1])", "sqrt(x[1])"]), [0, 0]),
        (SDE(start=[1, 1], drift=[0, "x[0]"], diffusion="0.2*x"), [0, 0]),
        (SDE(start=[9, 1], drift=[0, "x[0]"], diffusion=[9, "0.2*x[1]"]), [-math.inf, -math.inf]),
        (SDE(start=1, drift=f"-{WINDOW}", diffusion="0.2*x"), [-math.inf]),
        (SDE(start=1, diffusion=f"0.2*x + {WINDOW}"), [-math.inf]),
        (SDE(start=1, diffusion="x/x"), [-math.inf]),
    ],
)
def test_which_states_cannot_cross_zero(model, lower):
    assert Domain(problem(model).equation).lower.tolist() == lower


def test_another_coordinate_takes_the_state_through_zero():
    # The drift is 0 at the start of x[0] and a unit to either side. The mean of x[1] is minus the integral below.
    model = SDE(start=[0, 0], drift=[0, "-max(x[0] - 1, 0)"], diffusion=[2, "0.2*x[1]"])
    spread = lambda t: 2 * math.sqrt(t)  # noqa: E731
    exact = -quad(lambda t: spread(t) * norm.pdf(1 / spread(t)) - norm.sf(1 / spread(t)), 0, 1)[0]
    assert solve(problem(model, "x[1]"), "fd", tol=2e-3).value == pytest.approx(exact, abs=2e-3)


def test_the_integral_of_a_price_stays_positive():
    model = SDE(start=[2, 0], drift=["0.05*x[0]", "x[0]"], diffusion=["0.5*x[0]", 0])
    found = solve(problem(model, "max(x[1] - 2, 0)", driver="-0.05*y"), "fd", tol=1e-3)
    assert found.value == pytest.approx(0.2464157, abs=1e-3)  # Linetsky's Asian call.


def test_a_wall_reflects_if_its_noise_comes_later():
    found = solve(problem(SDE(start=0, diffusion="t > 0.5", lower=0)), "regression", tol=0.02, seed=1)
    assert abs(found.value - math.sqrt(1 / math.pi)) <= 0.04


def test_an_option_that_costs_to_hold_is_abandoned():
    costly = problem(STOCK, "max(100 - x, 0)", driver="-0.05*y - 10*t", exercise=Exercise(4))
    found = solve(costly, "regression", tol=0.05, seed=1)
    assert abs(found.value - solve(costly, "fd").value) <= 0.1


@pytest.mark.parametrize(
    ("model", "driver", "linear"),
    [
        (
            BlackScholes(spot=1, drift=0.1, volatility=np.linspace(0.1, 0.4, 1000), correlation=0.3),
            Linear(rate=0.02),
            True,
        ),
        (BlackScholes(spot=[1, 2], drift=0.1, volatility=0.2, correlation=1), Linear(rate=0.02), True),
        (BlackScholes(spot=[1, 2], drift=[0.1, 0.2], volatility=0.2, correlation=1), Linear(rate=0.02), False),
        (BlackScholes(spot=[1, 2], drift=0.02, volatility="0.2 + t", correlation="t/2"), Linear(rate=0.02), True),
        (BlackScholes(spot=3, drift="0.1 + 0.2", volatility="0.2 + t"), Linear(rate=0.3), True),
        (BlackScholes(spot=3, drift="0.02 + 0.3*exp(t)", volatility="exp(t)"), Linear(rate=0.02), True),
        (BlackScholes(spot=3, drift=0.1, volatility="0.2 + t"), Linear(rate=0.02), False),
        (STOCK, Margin(rate=0.02, spread=0.02, level=0.99, period=0.02, reference="exogenous"), True),
        (STOCK, Funding(lend=0.02, borrow=0.05), False),
        (Brownian(dimension=2, correlation=0.5), "-y + z[0] - 2*grad[1]", True),
        (Brownian(), "-y*(1 + 1/(1 + 1e30*(t - 0.27)*(t - 0.27)))", False),
        (
            Heston(spot=1, variance=0.1, mean_reversion=1, long_variance=0.1, vol_of_variance=1, drift=0.1),
            Linear(rate=0.1),
            True,
        ),
        (SDE(start=[1, 2], drift=["0.1*x[0]", "x[1]/10"], diffusion="sqrt(x)"), Linear(rate=0.1), True),
    ],
)
def test_which_drivers_are_absorbed(model, driver, linear):
    assert Simulation(problem(model, driver=driver).equation).linear_but_for_readings is linear


@pytest.mark.parametrize(
    ("diffusion", "regular"),
    [
        (["x[0]*sqrt(x[1])", "sqrt(max(x[1], 0))"], True),
        ([["x[0]*exp(x[1])", "x[0]"], ["sqrt(x[1])", 0]], True),
        (["sin(x[0]) + t", "1/(1 + x[1]**2)"], True),
        (["x[0]*(0.2 + 0.002*max(x[0] - 100, 0) - 0.002*max(x[0] - 120, 0))", 1], True),
        (["x[0]*interp(x[0], [1, 2, 3, 4, 5, 6, 7], [0.9, 0.2, 0.8, 0.1, 0.7, 0.2, 0.5])", 1], True),
        ([["max(0.2*x[0], 5)", 1], [0.5, "where(t < 0.5, x[1], 2*x[1])"]], True),
        (["interp(x[0], [1, 2, 3, 4, 5, 6, 7], [0.9, 0.2, 0.8, 0, 0, 0.2, 0.5])", 1], False),
        ([["max(x[0], 2)", 1], [2, 1]], False),
        (["t < 0.7", 1], False),
        (["max(x[0] - 0.5, 0)", 1], False),
        ([[1, 1], [1, "1 + (t < 0.7)"]], False),
    ],
)
def test_which_diffusions_show_the_whole_gradient(diffusion, regular):
    simulation = Simulation(problem(SDE(start=[1, 1], diffusion=diffusion)).equation)
    assert simulation.has_regular_diffusion() is regular
    assert regular or simulation.gradient_from_z() is None


def test_the_lattice_refuses_a_slope_that_is_hidden_later_or_elsewhere():
    later = problem(SDE(start=1, diffusion="t < 0.5"), driver="grad")
    elsewhere = problem(Brownian(volatility=[1, 0]), "x[1]", driver="grad[1]*(x[0] > 1)")
    for each in (later, elsewhere):
        with pytest.raises(UnsupportedError, match="along the noise"):
            solve(each, "lattice")


def test_the_lattice_takes_a_hedge_that_needs_no_hidden_slope():
    twins = BlackScholes(spot=[100, 100], drift=0.1, volatility=0.2, correlation=1)
    found = solve(problem(twins, "max(100 - x[1], 0)", driver=Linear(rate=0.05)), "lattice", tol=0.01)
    assert found.value == pytest.approx(put(100, 100, 0.2, 0.05), abs=0.01)


@pytest.mark.parametrize(
    ("volatility", "recombines"),
    [
        ("[0.2, 0.3]*(1 + t)", True),
        (["0.2 + 0.1*t", "0.3*(2 + t)"], True),
        (["where(t < 0.5, 0.2, 0.3)", "where(t < 0.5, 0.4, 0.6)"], True),
        ("sqrt([0.04, 0.09]*(1 + t))", True),
        (["0.2*exp(-t)", "exp(-t)/3"], True),
        ([0.3, f"0.2 + {WINDOW}"], False),
        (f"0.2 - 0.2*{WINDOW}/500", False),
    ],
)
def test_which_volatilities_stay_in_proportion(volatility, recombines):
    assert TimeChange(problem(Brownian(volatility=volatility, dimension=2)).equation).recombines is recombines


@pytest.mark.parametrize(
    "terminal",
    [
        "max(0, -x + 90)",
        "90 - min(x, 90)",
        "where(x < 90, 90 - x, 0)",
        "(90 - x)*(x <= 90)",
        "(abs(x - 90) + 90 - x)/2",
        "90*max(1 - x/90, 0)",
        sympy.Max(90 - sympy.Symbol("x"), 0),
        lambda x: max(90 - x, 0.0),
    ],
)
def test_a_put_has_an_implied_volatility_however_it_is_written(terminal):
    assert implied_volatility(problem(STOCK, terminal), put(100, 90, 0.3, 0.05), 0.05) == pytest.approx(0.3)


def test_a_put_with_a_narrow_spike_has_none():
    with pytest.raises(InputError, match="terminal function"):
        implied_volatility(problem(STOCK, "max(90 - x, 0) + 1000*(abs(x - 100.3) < 0.1)"), 5.0, 0.05)


def test_a_range_is_enforced_between_samples():
    with pytest.raises(InputError, match="at least 0"):
        problem(Brownian(volatility=f"1 - {WINDOW}"))
    with pytest.raises(InputError, match="must lie between"):
        problem(Brownian(dimension=3, correlation=f"-0.9*{WINDOW}/500"))
    problem(Brownian(volatility="t*t - 0.6*t + 0.09"))


@pytest.mark.parametrize(
    ("terminal", "driver", "closed"),
    [
        ("exp(mean(log(x/100)))", Funding(lend=0.01, borrow=0.05), True),
        ("exp(mean(log(x)))", "sum(sin(x)*grad)", False),
        ("exp(mean(log(x)))", "sum(grad)", False),
        ("sum(log(min(x, 300)))", 0, False),
        ("mean(x)", 0, False),
    ],
)
def test_when_one_feature_is_enough(terminal, driver, closed):
    model = BlackScholes(spot=100, volatility=0.2, dimension=5)
    assert is_closed(problem(model, terminal, driver=driver).equation) is closed


def test_the_survey_sees_turns_away_from_the_start():
    equation = problem(STOCK, driver="max(x - 120, 0)*sin(16*3.14159*t)").equation
    assert len(surveyed_times([equation.driver], equation.dynamics, 1.0)) >= 15


@pytest.mark.parametrize("terminal", ["max(120 - x, 0)", lambda x: max(120 - x, 0.0)])
def test_a_sample_in_which_nothing_paid_has_an_error(terminal):
    far = problem(BlackScholes(spot=322, drift=0.01, volatility=0.25), terminal, driver=Linear(rate=0.01))
    exact = put(322, 120, 0.25, 0.01)
    for seed in range(5):
        found = solve(far, "linearised", paths=1000, seed=seed)
        assert abs(found.value - exact) <= found.error < 0.5


@pytest.mark.parametrize(
    "rare",
    [
        problem(SDE(start=322, diffusion="0.25*x"), "max(110 - x, 0)"),
        problem(STOCK, 0, exercise=Exercise(50, "x > 250")),
        problem(STOCK, 1, driver="t + (x > 250)"),
    ],
)
def test_rare_exercise_and_running_payments_count(rare):
    assert solve(rare, "fd", tol=1e-4).value % 0.5 < unseen_error(rare.equation, 1000) < 0.5


@pytest.mark.parametrize(
    "plain",
    [
        problem(STOCK, "max(x - 100, 0)"),
        problem(STOCK, "x > 1e-3", driver=Linear(rate="t")),
        problem(STOCK, 1, driver="sin(t) - y**3", exercise=Exercise("american", "t")),
        problem(BlackScholes(spot=100, drift=0.05, volatility=0), "x", exercise=Exercise(4)),
        problem(SDE(start=1, drift="-x", diffusion=0), lambda x: x * x, driver="x*t"),
    ],
)
def test_nothing_is_unseen_if_paths_differ_or_none_can(plain):
    assert unseen_error(plain.equation, 1000) == 0
