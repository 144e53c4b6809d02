"""The audit, on fits whose errors are known because they were put in."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import fdbsde
from fdbsde import SDE, Brownian, Problem, SolverError, ToleranceError, solve
from mc.audit.findings import Effort
from mc.audit.verdict import audit
from mc.engine.philox import Stream
from mc.engine.simulation import Simulation
from mc.valuation.defects import path_values
from mc.valuation.fitted import Fitted, FitValues, Regressor
from validation.cases import call_book, cases
from validation.cross import ALLOWANCE


class Given(Regressor):
    def __init__(self, function):
        self.function = function

    def __call__(self, states):
        return FitValues.from_slope(states, *self.function(states.t, states.raw))


def audited(problem, function, steps=16, blocks=256):
    """The value after Newton's step with its noise, and the audit."""
    simulation = problem.equation.derived(Simulation)
    forward = simulation.forward(simulation.times(steps, graded=True))
    fitted = Fitted.on(simulation, forward.times, Given(function))
    values = function(0.0, forward.start[:, None])[0] + path_values(fitted, Stream(1, 2), range(blocks))
    return values.mean(), 3.3 * values.std() / math.sqrt(len(values)), audit(fitted, 1, 0, Effort(16, 8))[0]


def linear(slopes):
    return lambda t, x: (np.array(slopes) @ x, np.array(slopes)[:, None] + 0 * x)


def test_the_correction_for_a_quadratic_driver_is_half_the_square_of_what_z_misses():
    problem = Problem(model=Brownian(dimension=3), maturity=1, terminal="x[0] + x[1]/2", driver="-sum(z**2)/2")
    value, noise, found = audited(problem, linear([1.0, 0.0, 0.0]))
    assert value == pytest.approx(-0.5, abs=noise)
    assert found.correction == pytest.approx(-0.125, rel=0.12)
    assert found.unexplained == pytest.approx(0.2, rel=0.12)
    assert found.trusted


@pytest.mark.parametrize(
    ("driver", "truth"),
    [
        ("norm(z)/2", math.sqrt(1.09) / 2),
        ("sum(abs(z))/2", 0.65),
        ("-z[1]**2 - z[0]**2/4", -0.34),
        ("cos(3*z[1])", math.cos(0.9)),
        ("max(grad[1] - 0.1, 0)", 0.2),
    ],
)
def test_the_error_covers_a_direction_that_the_fit_lacks(driver, truth):
    problem = Problem(model=Brownian(dimension=2), maturity=1, terminal="x[0] + 0.3*x[1]", driver=driver)
    value, noise, found = audited(problem, linear([1.0, 0.0]))
    assert 2 * noise < abs(value - truth) < found.error < 10 * abs(value - truth)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_the_error_is_measured_along_the_one_direction_that_a_driver_feels(correlation):
    """The fit lacks the same amount of z both times: along that direction, and across it."""
    model, errors = Brownian(dimension=40, correlation=correlation), []
    for lacking, truth in ((1, 0.2), (2, 0.0)):
        terminal = f"x[0] + 0.3*x[{lacking}]"
        problem = Problem(model=model, maturity=1, terminal=terminal, driver="max(grad[1] - 0.1, 0)")
        value, noise, found = audited(problem, linear(np.eye(40)[0]), blocks=32)
        assert abs(value - truth) < found.error + noise
        errors.append(found.error)
    assert errors[1] < errors[0] / 5


def riccati(volatility, t, x):
    """For the terminal function x^2 and the driver x^2/2 - grad^2/2."""
    phase = 1 - t + math.atanh(0.5)
    level = volatility**2 * math.log(math.sinh(phase) * math.sqrt(3)) / 2
    return x[0] ** 2 / 2 / math.tanh(phase) + level, x / math.tanh(phase)


def regulator(volatility):
    model = Brownian(start=2, volatility=volatility)
    problem = Problem(model=model, maturity=1, terminal="x**2", driver="x**2/2 - grad**2/2")
    return problem, functools.partial(riccati, volatility)


def test_drifted_steps_are_of_second_order():
    problem, solution = regulator(1e-4)
    truth = solution(0, np.array([[2.0]]))[0].item()
    coarse, fine = (audited(problem, solution, steps, 1)[0] - truth for steps in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.2)


def test_hedging_in_discrete_time_is_not_blamed_on_the_fit():
    """With 32 steps it leaves about 1% of the variance."""
    assert audited(*regulator(1), 32)[2].unexplained < 1e-3


def test_the_dual_gap_shows_a_rule_that_never_stops():
    """Stopping halfway pays x and waiting pays 0, so the value is the mean of max(x, 0)."""
    problem = Problem(model=Brownian(), maturity=2, terminal=0, exercise=fdbsde.Exercise([1], "x"))
    value, _, found = audited(problem, lambda t, x: (100 * (0 < t < 2) + 0 * x[0], 0 * x), steps=2)
    assert value == pytest.approx(0, abs=1e-9)
    assert found.dual_gap == pytest.approx(norm.pdf(0), abs=1.7 * found.path_noise + 0.02)


@pytest.mark.parametrize("name", ["call-book-10", "chain-12", "ridges-30"])
def test_splines_on_too_few_features_own_up_and_fail_a_tolerance(name):
    case = cases()[name]
    with pytest.raises(ToleranceError) as missed:
        solve(fdbsde.load(case.path), "regression", basis="splines", tol=case.tol, budget=1e8, seed=1)
    found = missed.value.solution
    assert abs(found.value - case.reference) < found.error
    assert found.diagnostics["unexplained"] > 0.05
    assert found.omits == (("basis",) if name == "chain-12" else ())


def test_a_fit_that_blows_up_raises_a_solver_error():
    with pytest.raises(SolverError):
        solve(fdbsde.load(cases()["double-wells-10"].path), "regression", basis="splines", tol=0.01, budget=1e8, seed=1)


@pytest.mark.parametrize(("method", "options"), [("stratified", {}), ("nested", {"bias_control": False})])
def test_local_fits_stay_finite_under_a_quadratic_driver(method, options):
    problem = Problem(model=Brownian(start=[1, -1]), maturity=1, terminal="sum(x**2)", driver="-sum(z**2)/2")
    found = solve(problem, method, seed=1, budget=1e8, **options)
    assert abs(found.value - (math.log(3) + 2 / 3)) < min(ALLOWANCE * found.error, 0.2)


@pytest.mark.parametrize("method", ["regression", "stratified", "nested"])
def test_an_american_payoff_with_a_peak_and_an_exhausted_budget(option, method):
    problem = option("max(x - 105, 0) - max(x - 110, 0)", dates="american")
    found = solve(problem, method, seed=1, budget=1e8)
    assert abs(found.value - solve(problem, "fd", tol=0.01).value) < found.error
    assert "the default accuracy was not reached" in str(found)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("regression", {"paths": 1000, "training": 1000}),
        ("stratified", {"paths": 1000}),
        ("nested", {"paths": 16, "inner": 16}),
        ("bounds", {"paths": 128, "inner": 2, "training": 128}),
    ],
)
def test_a_sample_in_which_nothing_paid_has_an_error(method, options):
    problem = Problem(model=Brownian(), maturity=1, terminal="1e6*(x > 5)")
    found = solve(problem, method, seed=1, **options)
    assert abs(found.value - 1e6 * norm.sf(5)) < found.error


def test_the_reference_hedge_of_margin_is_audited():
    """|Z| is the norm of the slopes, and a basis that sees one coordinate finds too little of it."""
    margin = fdbsde.Margin(rate=0, spread=1, level=0.99, period=0.04, reference="exogenous")
    problem = dataclasses.replace(call_book(2)[0], model=Brownian(dimension=2), terminal="sum(x)", driver=margin)
    truth = solve(problem, "linearised", tol=0.01, seed=1)
    found = solve(problem, "regression", basis=["x[0]"], seed=1, budget=1e7)
    assert 0.1 < abs(found.value - truth.value) < found.error


@pytest.mark.parametrize("method", ["regression", "stratified"])
@pytest.mark.parametrize("start", [0, 0.04, 0.1])
def test_a_cost_in_a_narrow_band_beside_the_start(method, start):
    problem = Problem(model=Brownian(start=start), maturity=1, terminal=0, driver="100*(abs(x) < 0.02)")
    truth = quad(lambda s: 200 * s * np.diff(norm.cdf([-0.02, 0.02], start, s)).item(), 0, 1, points=[0.03])[0]
    found = solve(problem, method, seed=1, budget=1e8)
    assert abs(found.value - truth) < min(found.error, truth / 4)


def test_a_hedge_that_adds_noise_gives_way_to_another_fit():
    problem = Problem(model=SDE(start=[0.1] * 4, diffusion=1, lower=0), maturity=1, terminal="sum(exp(-4*x))")
    truth = 4 * quad(lambda x: math.exp(-4 * abs(x)) * norm.pdf(x, 0.1), -8, 8, points=[0])[0]
    found = solve(problem, seed=1, tol=0.02)
    assert abs(found.value - truth) < ALLOWANCE * found.error


def test_euler_steps_start_short_enough_for_a_stiff_drift():
    problem = Problem(model=SDE(start=1, drift="-100*x", diffusion=10), maturity=1, terminal="x**2")
    found = solve(problem, "regression", seed=1, budget=1e8)
    assert abs(found.value - 0.5) < found.error < 1


@pytest.mark.parametrize("seed", [1, 2])
def test_a_strong_quadratic_driver_does_not_hide_its_higher_cumulants(seed):
    """The truth is -log E exp(-40 g) / 40, by quadrature over the chi-squared law."""
    problem = Problem(
        model=Brownian(dimension=100, volatility="sqrt(2)"),
        maturity=1,
        terminal="log((1 + sum(x**2))/2)",
        driver="-20*sum(z**2)",
    )
    found = solve(problem, "regression", seed=seed, basis="splines", budget=1e8)
    assert abs(found.value - 4.013074) < 1.6 * found.error
