"""Contracts as desks write them, on which a method can agree with itself and be wrong."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.stats import norm, poisson

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Cancel, Event, Exercise, Linear, Problem, solve
from fdbsde.problem.conditions import Condition
from fdbsde.problem.schedule import Term
from validation.cross import ALLOWANCE
from validation.exact import black_scholes

METHODS = [("fd", 1e-3), ("lattice", 1e-2), ("regression", 0.1)]


def holds(found, exact):
    return abs(found.value - exact) <= found.error * (ALLOWANCE if "sampling" in found.covers else 1)


@pytest.mark.parametrize(("method", "tol"), METHODS)
@pytest.mark.parametrize("level", [100, 97])
def test_a_dated_barrier_is_not_watched_at_the_start(option, method, tol, level):
    note = option("0", barrier=Barrier(upper=level, dates=[0.5], rebate=10))
    exact = 10 * math.exp(-0.025) * norm.cdf((math.log(100 / level) + 0.015) / (0.2 * math.sqrt(0.5)))
    found = solve(note, method, tol=tol, seed=1)
    assert holds(found, exact) and not any("touched" in each for each in found.notes)


def test_a_barrier_whose_dates_include_0_is_watched_then(option):
    assert solve(option("0", barrier=Barrier(upper=100, dates=[0, 0.5], rebate=10))).value == 10


@pytest.mark.parametrize(("method", "tol"), METHODS[:2])
def test_a_dated_knock_in_may_start_beyond_its_level(option, method, tol):
    bond = option("10", barrier=Barrier(upper=97, dates=[0.5], kind="in"))
    exact = 10 * math.exp(-0.05) * norm.cdf((math.log(100 / 97) + 0.015) / (0.2 * math.sqrt(0.5)))
    assert holds(solve(bond, method, tol=tol), exact)


@pytest.mark.parametrize(("method", "tol"), METHODS)
@pytest.mark.parametrize("terminal", ["x", "max(x, 0)"])
def test_a_dividend_above_the_price_leaves_nothing(option, method, tol, terminal):
    share = option(terminal, vol=0.5, events=[Event([0.5], state="x - 60")])
    assert holds(solve(share, method, tol=tol, seed=1), black_scholes(1, 100, 60, 0.5, 0.05, 0.5)[0])


def test_an_event_takes_a_state_without_bounds_below_0():
    problem = Problem(model=fdbsde.Brownian(start=1), maturity=1, terminal="x", events=[Event([0.5], "x - 7")])
    assert holds(solve(problem), -6)


@pytest.mark.parametrize("maturity", [0.02, 0.5, 10])
@pytest.mark.parametrize(
    "model", [BlackScholes(spot=100, drift=0.05, volatility=0.2), SDE(start=100, drift="0.05*x", diffusion="0.8*x")]
)
def test_values_that_agree_to_rounding_have_converged(model, maturity):
    found = solve(Problem(model=model, maturity=maturity, terminal="x", driver="-0.05*y"), "fd")
    assert holds(found, 100) and found.error < 1e-8 and found.status == "success"
    assert found.delta[0] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:model.volatility")
@pytest.mark.parametrize("volatility", [15, 30, 100])
@pytest.mark.parametrize(
    "changes",
    [{}, {"terminal": "0", "driver": "x"}, {"terminal": "0", "events": [Event([0.5], pays="x")]}],
    ids=["call", "flow", "payment"],
)
def test_a_lattice_refuses_a_value_that_lies_beyond_its_nodes(option, volatility, changes):
    with pytest.raises(fdbsde.SolverError, match="beyond the nodes of any lattice"):
        solve(option(vol=volatility, **changes), "lattice")


@pytest.mark.filterwarnings("ignore:model.volatility")
def test_a_lattice_takes_a_put_at_a_huge_volatility(option):
    assert holds(solve(option("max(K - x, 0)", vol=15), "lattice"), black_scholes(-1, 100, 100, 1, 0.05, 15)[0])


@pytest.mark.parametrize("method", ["regression", "stratified", "linearised", "bounds", "nested"])
def test_a_sample_refuses_a_value_that_no_path_reaches(option, method):
    with pytest.raises(fdbsde.UnsupportedError, match=r"hardly any path reaches.*use method fd"):
        solve(option("x - K", vol=2, T=20), method)


def test_the_refusal_knows_an_sde_and_spares_a_put(option):
    forward = Problem(model=SDE(start=100, diffusion="2*x"), maturity=20, terminal="x - 100")
    with pytest.raises(fdbsde.UnsupportedError, match="hardly any path reaches"):
        solve(forward, "regression")
    found = solve(option("max(K - x, 0)", vol=2, T=4), "regression", seed=1)
    assert holds(found, black_scholes(-1, 100, 100, 4, 0.05, 2)[0])


@pytest.mark.filterwarnings("ignore:jumps.mean")
@pytest.mark.parametrize("mean", [3, 4, 7])
def test_huge_jumps_are_solved_or_refused_with_their_cause(option, mean):
    call = option(r=0, jumps=fdbsde.MertonJumps(intensity=1, mean=mean, deviation=0))
    if mean > 3:
        with pytest.raises(fdbsde.UnsupportedError, match="size of any jumps"):
            solve(call, "fd")
        return
    # At the money and without interest, the put has the same value, and its series converges faster.
    puts = [black_scholes(-1, 100 * math.exp(n * mean - math.expm1(mean)), 100, 1, 0, 0.2)[0] for n in range(30)]
    assert holds(solve(call, "fd"), poisson.pmf(range(30), 1) @ puts)


def test_x_serves_as_a_scalar_beside_a_list():
    strip = Problem(
        model=BlackScholes(spot=100, volatility=0.2),
        maturity=1,
        terminal="dot(max(x - K, 0), [1, -2, 1])",
        parameters={"K": [90, 100, 110]},
    )
    calls = [black_scholes(1, 100, strike, 1, 0, 0.2)[0] for strike in (90, 100, 110)]
    assert holds(solve(strip), np.dot(calls, [1, -2, 1]))


def chain_put(strike, days, volatility):
    return Problem(
        model=BlackScholes(spot=100, drift=0.03, volatility=volatility),
        maturity=days / 365,
        terminal="max(K - x, 0)",
        driver=fdbsde.Funding(lend=0.03, borrow=0.05),
        exercise=Exercise("american"),
        events=[Event([20 / 365], "max(x - 0.8, 0)")] if days > 20 else [],
        parameters={"K": strike},
    )


def test_a_delta_whose_errors_cancel_on_coarse_grids_is_given():
    put = chain_put(91, 30, 0.23507805)
    found, fine = (solve(put, "fd", tol=tol) for tol in (1e-3, 1e-7))
    assert abs(found.delta[0] - fine.delta[0]) <= found.delta_error[0] < 1e-4


@pytest.mark.parametrize("terms", [(93, 1, 0.23), (81, 7, 0.256), (55, 30, 0.345)])
def test_greeks_near_0_are_given_far_out_of_the_money(terms):
    found = solve(chain_put(*terms), "fd", tol=1e-3)
    assert not any("withheld" in note for note in found.notes)
    assert abs(found.delta[0]) + found.delta_error[0] < 1e-6


@pytest.mark.parametrize("method", ["fd", "lattice"])
@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ({"barrier": Barrier(upper=120, rebate="sqrt(105 - x)")}, "barrier's rebate"),
        ({"barrier": Barrier(upper=120, rebate="sqrt(105 - x)", dates=[0.5])}, "barrier's rebate"),
        ({"events": [Event(2, pays="sqrt(105 - x)")]}, "event's payment"),
        ({"cancel": Cancel("american", "sqrt(105 - x)")}, "cancellation payoff"),
    ],
)
def test_a_term_that_is_not_finite_is_named(option, method, terms, name):
    with pytest.raises(fdbsde.SolverError, match=f"the {name} is NaN"):
        solve(option(**terms), method)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Extended(Problem):
    further: object = None


def extended(**keys):
    model = BlackScholes(spot=100, drift=0.05, volatility=0.2)
    return Extended(model=model, maturity=1, driver=Linear(rate=0.05), **keys)


@pytest.mark.parametrize(("method", "tol"), METHODS[:2])
def test_a_second_barrier_acts(method, tol):
    band = extended(terminal=10, barrier=Barrier(upper=110, dates=[0.5]), further=Barrier(lower=90, dates=[0.5]))
    low, high = ((math.log(level / 100) - 0.015) / (0.2 * math.sqrt(0.5)) for level in (90, 110))
    assert holds(solve(band, method, tol=tol), 10 * math.exp(-0.05) * (norm.cdf(high) - norm.cdf(low)))


@pytest.mark.parametrize(("method", "tol"), METHODS[:2])
def test_a_second_right_acts(method, tol):
    chooser = extended(terminal=0, exercise=Exercise([0.5], "x - 100"), further=Exercise([0.5], "90 - x"))
    exact = black_scholes(1, 100, 100, 0.5, 0.05, 0.2)[0] + black_scholes(-1, 100, 90, 0.5, 0.05, 0.2)[0]
    assert holds(solve(chooser, method, tol=tol), exact)


def test_a_knock_in_in_another_field_knocks_in():
    barrier = Barrier(lower=90, kind="in")
    usual, moved = (extended(terminal="max(x - 100, 0)", **{key: barrier}) for key in ("barrier", "further"))
    assert solve(moved, "fd").value == solve(usual, "fd").value < 3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"barrier": Barrier(upper=120), "further": Barrier(lower=80)}, "both barriers at all times"),
        ({"barrier": Barrier(upper=120), "further": Barrier(lower=80, kind="in")}, "a knock-in must be the only one"),
        ({"exercise": Exercise("american"), "further": Exercise("american", 1)}, "both rights to exercise"),
    ],
)
def test_terms_that_cannot_be_combined_are_refused(terms, message):
    with pytest.raises(fdbsde.InputError, match=message):
        extended(terminal=0, **terms)


def test_another_condition_at_all_times_is_refused():
    class Cap(Term):
        def condition(self, scope, terminal):
            return Condition(scope.scalar("cap", "min(y, 5)", "y"), (1.0,), continuous=True)

    with pytest.raises(fdbsde.InputError, match="condition at all times"):
        extended(terminal="x", further=Cap())
