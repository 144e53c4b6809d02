"""Problems on which many lattices agree although none resolves them."""

import dataclasses
import math
import re

import pytest
from scipy.integrate import quad

import fdbsde
from fdbsde import SDE, BlackScholes, Brownian, Coherent, Discount, Exercise, Linear, Problem, UnsupportedError, solve
from fdbsde.solving.extrapolation import limit
from validation import exact
from validation.hard import truths

AMERICAN = Exercise("american")
LAW = truths.Lognormal(spot=100, volatility=0.2, maturity=1, carry=0.05, rate=0.05)
ASSET = BlackScholes(spot=100, drift=0.05, volatility=0.2)
GENERAL = SDE(start=100, drift="0.05*x", diffusion="0.2*x")
WINDOW = "where(0.3 <= t < 0.3 + 1e-6, 1e6, 0)"


def contract(terminal="max(x - 100, 0)", model=ASSET, **keys):
    return Problem(model=model, terminal=terminal, **{"maturity": 1, "driver": Discount(rate=0.05)} | keys)


def check(problem, truth, most_error, budget=3e7):
    solution = solve(problem, "lattice", budget=budget)
    assert abs(solution.value - truth) <= solution.error <= most_error
    return solution


def call(shift=0.0, variance=0.04):
    return exact.black_scholes(1, 100 * math.exp(shift), 100, 1, 0.05, math.sqrt(variance))[0]


def test_the_error_holds_what_the_kernel_leaves_of_a_kink(option):
    solution = solve(option(), "lattice", tol=1e-4)
    assert abs(solution.value - call()) <= solution.error


def test_a_start_just_outside_the_exercise_region(option):
    strike = 100 * 100 / exact.american_put(100, 100, 1, 0.05, 0.2)[1] / 1.002
    truth = exact.american_put(100, strike, 1, 0.05, 0.2)[0]
    assert truth > strike - 100 + 1e-4
    check(option("max(K - x, 0)", K=strike, dates="american"), truth, 3e-3)


@pytest.mark.parametrize("volatility", [0.2, 0.001])
def test_exercise_deep_in_the_money_keeps_a_tiny_error(option, volatility):
    solution = solve(option("max(K - x, 0)", K=150, vol=volatility, dates="american"), "lattice")
    assert solution.value == pytest.approx(50, abs=1e-12)
    assert solution.error < 1e-10


def test_a_drift_that_swamps_the_noise(option):
    truth, _ = truths.american_put_bracket(dataclasses.replace(LAW, volatility=0.001), 100)
    check(option("max(K - x, 0)", vol=0.001, dates="american"), truth, 2e-3)


def test_a_decision_at_the_start_on_a_value_that_is_still_changing():
    truth = exact.black_scholes(-1, 100, 100, 1, 0.05, 0.2)[0]
    # The values of a short put rise to their limit, so that coarse lattices all exercise.
    check(contract("-max(100 - x, 0)", exercise=Exercise([0], -truth - 1e-3)), -truth, 1e-3)


@pytest.mark.parametrize(
    "keys", [{}, {"model": GENERAL}, {"driver": Coherent(rate=0.05, aversion=0)}], ids=["theta", "sde", "dual"]
)
@pytest.mark.parametrize("width", [17, 0.01])
def test_an_american_tent_is_taken_at_its_peak(width, keys):
    truth = LAW.stopped(lambda x: max(1 - (101 - x) / width, 0), [101 - width], 101, 1)
    problem = contract("max(1 - abs(x - 101)/w, 0)", exercise=AMERICAN, parameters={"w": width}, **keys)
    check(problem, truth, 1e-2)


def test_an_american_digital():
    check(contract("where(x > 110, 1, 0)", exercise=AMERICAN), exact.one_touch(100, 110, 1, 0.05, 0.2), 1e-3)


def test_a_peak_between_the_nodes_of_two_dimensions():
    model = BlackScholes(spot=[100, 100], drift=0.05, volatility=0.2)
    problem = contract("max(17 - abs(x[0] - 100.3), 0)", model, exercise=AMERICAN)
    check(problem, LAW.stopped(lambda x: max(x - 83.3, 0), [83.3], 100.3, 17), 5)


def test_a_narrow_peak_that_moves():
    problem = contract(0, Brownian(), driver=0, exercise=Exercise("american", "max(1 - abs(x - 0.5 - t)/1e-4, 0)"))
    reached = truths.Lognormal(1, 1, 1, carry=-0.5, rate=0).touch(math.exp(0.5), 0)
    check(problem, reached, 3)


def test_a_window_of_exercise_that_no_lattice_can_separate_is_refused():
    problem = contract(0, exercise=Exercise("american", f"1e-6*{WINDOW}"))
    with pytest.raises(UnsupportedError, match=r"needs \d+ steps.*use method fd"):
        solve(problem, "lattice")
    assert solve(problem, "fd").value == pytest.approx(math.exp(-0.015), abs=1e-6)


@pytest.mark.parametrize("model", [ASSET, GENERAL], ids=["gaussian", "sde"])
def test_a_payoff_far_narrower_than_a_move(model):
    corridor, edges = "where(abs(x - 107) < 0.01, 1, 0)", [106.99, 107.01]
    for date in (1, 0.5):
        truth = dataclasses.replace(LAW, maturity=date).european(lambda x: abs(x - 107) < 0.01, edges)
        check(contract(0, model, exercise=Exercise([date], corridor)), truth, 0.02 * truth)


def test_a_nonlinear_driver_sees_the_height_of_a_narrow_payoff():
    problem = contract("where(abs(x - 0.3) < 1e-3, 1, 0)", Brownian(), driver="z**2/2")
    check(problem, math.log1p((math.e - 1) * 2e-3 * exact.normal_density(0.3)), 2e-3)


def test_a_source_that_no_node_sees():
    truth = quad(lambda t: 2e-5 * exact.normal_density(0.3 / math.sqrt(t)) / math.sqrt(t), 0, 1)[0]
    check(contract(0, Brownian(), driver="where(abs(x - 0.3) < 1e-5, 1, 0)"), truth, 1e-4)


def test_a_narrow_payoff_many_orders_of_magnitude_below_the_start():
    law, edges = truths.Lognormal(1, 2, 16, 0, 0), [0.999e-13, 1.001e-13]
    truth = law.european(lambda x: edges[0] < x < edges[1], edges)
    problem = contract("abs(x - 1e-13) < 1e-16", BlackScholes(spot=1, volatility=2), maturity=16, driver=0)
    check(problem, truth, 0.01 * truth)


@pytest.mark.parametrize(
    ("keys", "truth"),
    [
        ({"model": dataclasses.replace(ASSET, dividend=f"0.02*{WINDOW}")}, call(-0.02)),
        ({"model": dataclasses.replace(ASSET, volatility=f"sqrt(0.04 + 0.01*{WINDOW})")}, call(variance=0.05)),
        ({"model": dataclasses.replace(ASSET, drift=f"0.1*{WINDOW}"), "driver": Linear(rate=0.05)}, call()),
        ({"driver": f"-(0.05 + 0.3*{WINDOW})*y"}, math.exp(-0.3) * call()),
        ({"driver": f"-0.05*y + 0.5*{WINDOW}*z"}, call(0.1)),
        ({"model": dataclasses.replace(GENERAL, drift=f"(0.05 + 0.1*{WINDOW})*x")}, call(0.1)),
        ({"model": dataclasses.replace(GENERAL, diffusion=f"sqrt(0.04 + 0.01*{WINDOW})*x")}, call(variance=0.05)),
    ],
    ids=["dividend", "volatility", "hedged drift", "rate", "hedge", "drift of an sde", "noise of an sde"],
)
@pytest.mark.filterwarnings("ignore:model.volatility")
def test_a_window_of_a_millionth(keys, truth):
    check(contract(**keys), truth, 2e-2 if isinstance(keys.get("model"), SDE) else 1e-3)


def test_a_window_of_a_nonlinear_driver():
    check(contract(1, driver=f"-0.1*{WINDOW}*y**2"), 1 / 1.1, 0.05)


@pytest.mark.parametrize(
    ("problem", "truth", "part"),
    [
        (contract(0, exercise=Exercise("american", "max(1 - abs(t - 0.3)/1e-5, 0)")), math.exp(-0.015), "exercise"),
        (
            contract(0, Brownian(drift=1, volatility=1e-6), driver="where(x > 0.4999, 1, 0)"),
            0.5001,
            "coefficients between nodes",
        ),
        (
            # The limit of this drift is a skew Brownian motion.
            contract("x > 0.3", SDE(start=0, drift="5e5*exp(-pi*((x - 0.3)/1e-6)^2)", diffusion=1), driver=0),
            (1 + math.tanh(0.5)) * math.erfc(0.3 / math.sqrt(2)) / 2,
            "coefficients between nodes",
        ),
        (contract("x", SDE(start=1e-9, drift=1, diffusion=0.01, lower=0), driver=0), 1 + 0.01**2 / 2, "boundary layer"),
    ],
    ids=["peak in time", "source passed within a step", "narrow drift", "reflection against the drift"],
)
def test_what_every_lattice_misses_is_the_largest_part_of_the_error(problem, truth, part):
    solution = solve(problem, "lattice", budget=3e7)
    parts = solution.diagnostics["error_parts"]
    assert solution.error - parts[part] < abs(solution.value - truth) <= solution.error
    assert next(iter(parts)) == part
    assert sum(parts.values()) == pytest.approx(solution.error)


def test_a_knock_in_has_the_unseen_error_of_the_contract_that_it_becomes():
    """It is all but sure to be knocked in on the date, and cannot be exercised until then."""
    peak = Exercise("american", "max(1 - abs(t - 0.3)/1e-5, 0)")
    problem = contract(0, exercise=peak, barrier=fdbsde.Barrier(lower=200, kind="in", dates=[0.25]))
    assert check(problem, math.exp(-0.015), 2).diagnostics["error_parts"]["exercise"] > 0.9


def test_a_price_that_stops_at_a_barrier():
    model = SDE(start=100, drift="where(x < 120, 0.05*x, 0)", diffusion="where(x < 120, 0.2*x, 0)")
    truth = LAW.knocked_out(lambda x: max(x - 100, 0), [100], 120)
    check(contract("where(x < 120, max(x - 100, 0), 0)", model), truth, 0.03)


@pytest.mark.parametrize("start", [-0.4, 0, 1e-3])
def test_noise_that_jumps(start):
    problem = contract("max(x - 0.2, 0)", SDE(start=start, diffusion="where(x < 0, 1, 3)"), driver=0)
    check(problem, truths.two_volatilities_call(start, 0.2, 1, 3), 0.03)


def test_a_narrow_strip_without_noise_stops_the_state():
    problem = contract("x > 0.29998", SDE(start=0, diffusion="where(abs(x - 0.3) < 1e-5, 0, 1)"), driver=0)
    check(problem, math.erfc(0.29999 / math.sqrt(2)), 0.02)


def test_a_price_that_is_absorbed_at_zero_stays_stable():
    problem = contract("max(100 - x, 0)", SDE(start=100, diffusion="4*sqrt(x)", lower=0), maturity=5, driver=0)
    for steps in (255, 256, 257):
        solution = solve(problem, "lattice", steps=steps, smoothing=True, estimate_error=False)
        assert solution.value == pytest.approx(truths.cev_put(100, 100, 5, 4, 0.5), abs=0.1)


def test_two_jumps_between_two_nodes_are_refused():
    problem = contract("x**2", SDE(start=0, diffusion="where(abs(x - 0.3) < 1e-5, 0.1, 1)"))
    with pytest.raises(fdbsde.SolverError, match=r"can be afforded .* two jumps .*; use method fd"):
        solve(problem, "lattice")


@pytest.mark.parametrize("options", [{}, {"steps": 100}])
def test_no_steps_are_advised_that_cannot_be_afforded(option, options):
    with pytest.raises((fdbsde.SolverError, fdbsde.UnsupportedError), match=r"can be afforded.*; use method fd"):
        solve(option(driver="1e9*abs(z)"), "lattice", **options)


def test_the_budget_that_is_advised_is_enough(option):
    problem = option("min(x, 100)", driver="-20*abs(z)")
    with pytest.raises(fdbsde.SolverError, match="raise the option budget to") as refusal:
        solve(problem, "lattice", budget=1e4)
    assert solve(problem, "lattice", budget=float(re.findall(r"budget to (\S+),", str(refusal.value))[0])).error < 1


def test_the_steps_that_are_advised_are_enough():
    problem = contract(1, Brownian(), driver="(3 + abs(x)/4)*sin(z)")
    with pytest.raises(fdbsde.InputError, match="use at least") as refusal:
        solve(problem, "lattice", steps=4)
    solve(problem, "lattice", steps=int(str(refusal.value).split()[-1]), estimate_error=False)


def test_coarse_levels_do_not_swamp_the_error_of_values_that_have_settled():
    steps = [9 << level for level in range(6)]
    found = limit([1 - 2 / n - 900 / n**3 for n in steps], [math.sqrt(n) for n in steps], 0, smooth=True)
    assert abs(found.value - 1) <= found.error <= 0.025


@pytest.mark.slow
def test_a_bermudan_call_on_the_best_of_three():
    model = BlackScholes(spot=[100] * 3, drift=0.05, dividend=0.1, volatility=0.2)
    problem = contract("max(max(x) - 100, 0)", model, maturity=3, exercise=Exercise(9))
    solution = solve(problem, "lattice", tol=3e-2)
    assert abs(solution.value - 18.69) <= solution.error - 0.005


def test_irregular_changes_leave_a_margin():
    """The last three lattices move one way, and the truth lies further on than any of their changes."""
    spread = fdbsde.Problem(
        model=fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.25),
        maturity=1,
        terminal="max(x - 90, 0) - 1.5*max(x - 110, 0)",
        driver=fdbsde.Funding(lend=0.01, borrow=0.2),
    )
    found = fdbsde.solve(spread, "lattice", tol=0.1)
    assert abs(found.value - fdbsde.solve(spread, "fd", tol=1e-4).value) <= found.error
