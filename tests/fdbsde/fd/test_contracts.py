"""Barriers, events, cancellation and curves on a line, against values from elsewhere."""

import datetime
import math

import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import fdbsde
from fdbsde import Barrier, Cancel, Curve, Event, Funding, UnsupportedError, solve
from fdbsde.studies.sweeping import parse_range
from validation import exact
from validation.hard import contracts, trials
from validation.hard.truths import Lognormal


def test_the_errors_cover_a_handful_of_random_contracts():
    found = [trials.trial(seed, "fd", "contracts") for seed in range(2 * len(contracts.FAMILIES))]
    assert [each for each in found if each.miss > 1] == []
    assert trials.share_refused(found) <= 0.1


@pytest.mark.parametrize(
    ("name", "parameters", "tol", "truth", "slack"),
    [
        ("dividend-call", {}, 1e-5, 11.656449, 2e-6),  # By quadrature.
        ("funded-double-barrier", {}, 1e-4, 4.058491, 2e-5),  # By an independent finite-difference code.
        ("convertible-bond", {}, 3e-3, 124.9178, 1e-4),  # Ayache, Forsyth and Vetzal (2003).
        ("convertible-bond", {"p": 0}, 3e-3, 125.9529, 1e-4),
    ],
)
def test_the_examples(name, parameters, tol, truth, slack):
    found = solve(fdbsde.load(name, **parameters), "fd", tol=tol)
    assert abs(found.value - truth) <= found.error + slack


def test_the_error_allows_for_a_drift_of_160_deviations():
    assert trials.trial(190, "fd", "contracts").miss <= 1


def test_a_barrier_on_25_dates(option):
    found = solve(option(T=0.5, r=0.1, barrier=Barrier(lower=95, dates=25)), tol=1e-4)
    assert abs(found.value - 6.63156) <= found.error + 1e-5  # Fusai, Abrahams and Sgarra (2006).


@pytest.mark.parametrize(
    "terms",
    [
        {"barrier": Barrier(upper=120)},
        {"barrier": Barrier(lower=90, kind="in")},
        {"events": [Event([0.3], state="max(x - 4, 0)")]},
    ],
)
def test_second_order(option, terms):
    assert solve(option(**terms), "fd", tol=1e-6).diagnostics["order"] == pytest.approx(2, abs=0.2)


def test_a_funded_knock_in_is_not_the_vanilla_less_the_knock_out(option):
    """The hedge of an up-and-in call always borrows, and that of the knock-out does not."""
    funded = {"driver": Funding(lend=0.01, borrow=0.08)}
    knock_in, knock_out = (solve(option(barrier=Barrier(upper=120, kind=k), **funded), tol=1e-4) for k in ("in", "out"))
    vanilla = exact.black_scholes(1, 100, 100, 1, 0.08, 0.2)[0]
    linear_out = Lognormal(100, 0.2, 1, 0.08, 0.08).knocked_out(lambda x: max(x - 100, 0), [100], 120)
    assert abs(knock_in.value - (vanilla - linear_out)) <= knock_in.error
    assert knock_in.value + knock_out.value > vanilla + 0.05


def test_events_of_one_date_act_in_the_order_written(option):
    halve, pay = Event([0.5], state="x/2"), Event([0.5], pays="x")
    assert solve(option(terminal=0, events=[halve, pay]), tol=1e-4).value == pytest.approx(50, abs=1e-4)
    assert solve(option(terminal=0, events=[pay, halve]), tol=1e-4).value == pytest.approx(100, abs=1e-4)


def test_a_start_beyond_a_barrier_counts_as_touched(option):
    ended = solve(option(barrier=Barrier(lower=101, rebate=3)))
    assert (ended.value, ended.error) == (3, 0)
    assert "touched already" in str(ended)
    begun = solve(option(barrier=Barrier(lower=101, kind="in")), tol=1e-5)
    assert abs(begun.value - exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[0]) <= begun.error


@pytest.mark.parametrize("method", ["fd", "lattice", "regression"])
def test_a_curve_in_each_family(option, method):
    curve = Curve(kind="zero-rates", times=[0.25, 0.75, 2], values=[0.01, 0.09, 0.06])
    found = solve(option(T=0.75, r="r", curves={"r": curve}), method, seed=1)
    assert abs(found.value - exact.black_scholes(1, 100, 100, 0.75, 0.09, 0.2)[0]) <= 1.7 * found.error


def test_a_local_volatility_surface():
    """Volatility times x is linear in x, and so the surface is exact between its states."""
    surface = Curve(kind="surface", times=[0, 1], states=[0, 1000], values=[[0, 100], [0, 300]])
    model = fdbsde.SDE(start=100, diffusion="s")
    found = solve(fdbsde.Problem(model=model, maturity=1, terminal="max(x - 100, 0)", curves={"s": surface}), tol=1e-4)
    assert abs(found.value - exact.black_scholes(1, 100, 100, 1, 0, math.sqrt(0.13 / 3))[0]) <= found.error


def test_risk_refuses_what_nested_does_not_take(option):
    with pytest.raises(UnsupportedError, match="a knock-in"):
        fdbsde.risk(option(barrier=Barrier(upper=120, kind="in")))


def test_a_plot_shows_the_barrier_and_the_writer(option):
    found = solve(option(barrier=Barrier(lower=85), cancel=Cancel("american", "max(x - 100, 0) + 4")), tol=1e-2)
    assert found.plot().axes[2].get_legend_handles_labels()[1] == ["cancellation", "barrier"]


def test_a_barrier_comes_before_exercise_on_one_date(option):
    problem = option(dates=[0.5], barrier=Barrier(upper=125, dates=[0.5]))
    law = Lognormal(100, 0.2, 0.5, 0.05, 0.05)
    truth = law.european(lambda x: (x < 125) * exact.black_scholes(1, x, 100, 0.5, 0.05, 0.2)[0], [100, 125])
    found = solve(problem, "fd", tol=1e-4)
    assert abs(found.value - truth) <= found.error
    assert found.u(0.5, 130) == 0
    on_lattice = solve(problem, "lattice", tol=1e-2)
    assert abs(on_lattice.value - truth) <= on_lattice.error


def test_a_solution_and_a_sweep_take_dates(option):
    problem = option(terminal=0, r=0, K="2026-07-02", today="2026-01-01", events=[Event(["K"], pays="t")])
    assert solve(problem).u([datetime.date(2026, 3, 1), "2026-09-01"], 100) == pytest.approx([182 / 365, 0])
    swept = fdbsde.sweep(problem, dict([parse_range("K=2026-01-11,2026-01-21")]))
    assert swept.values == pytest.approx([10 / 365, 20 / 365])


def test_a_moving_knock_in_and_its_knock_out_make_the_vanilla(option):
    parts = [solve(option(barrier=Barrier(upper="130 - 15*t", kind=kind)), tol=1e-3) for kind in ("in", "out")]
    vanilla = exact.black_scholes(1, 100, 100, 1, 0.05, 0.2)[0]
    assert abs(parts[0].value + parts[1].value - vanilla) <= parts[0].error + parts[1].error


def test_a_state_that_jumps_keeps_the_second_order(option):
    def then(x):
        return exact.black_scholes(1, x - 10 * (x > 105), 100, 0.5, 0.05, 0.2)[0]

    found = solve(option(events=[Event([0.5], state="where(x > 105, x - 10, x)")]), tol=1e-5)
    assert abs(found.value - Lognormal(100, 0.2, 0.5, 0.05, 0.05).european(then, [105])) <= found.error
    assert found.diagnostics["order"] == pytest.approx(2, abs=0.2)


def test_delta_does_not_reach_across_a_barrier(option):
    def exactly(x):
        return Lognormal(x, 0.2, 1, 0.05, 0.05).knocked_out(lambda x: max(x - 100, 0), [100], 120)

    found = solve(option(barrier=Barrier(upper=120)), tol=1e-3)
    for x in (119.0, 119.7, 119.98):
        assert found.at(0, x).delta[0] == pytest.approx((exactly(x + 0.01) - exactly(x - 0.01)) / 0.02, abs=2e-5)
    assert found.at(0, 120.01).delta[0] == 0


@pytest.mark.parametrize("dates", ["continuous", [0.4]])
def test_a_dividend_that_leaps_a_barrier_keeps_the_second_order(option, dates):
    terms = {"barrier": Barrier(lower=92, dates=dates), "events": [Event([0.3, 0.5], state="x - 3")]}
    found = solve(option(terminal="max(x - 80, 0)", dates="american", **terms), tol=1e-4)
    assert found.diagnostics["order"] > 1.8


def test_a_plot_shows_where_the_writer_stops_on_a_date(option):
    (marks,) = solve(option(cancel=Cancel([0.5], 20)), tol=1e-6).plot().axes[2].lines
    least = brentq(lambda x: exact.black_scholes(1, x, 100, 0.5, 0.05, 0.2)[0] - 20, 100, 130)
    assert (marks.get_xdata().min(), set(marks.get_ydata())) == (pytest.approx(least, abs=1), {0.5})


def test_exercise_at_a_moving_barrier_pays_what_is_there(option):
    """Without dividends the call is exercised only at the barrier, and so is a European one with that rebate."""
    american = solve(option(dates="american", barrier=Barrier(upper="110*exp(0.06*t)")), tol=1e-4)
    european = solve(option(barrier=Barrier(upper="110*exp(0.06*t)", rebate="110*exp(0.06*t) - 100")), tol=1e-4)
    assert abs(american.value - european.value) <= american.error + european.error


def test_an_event_at_maturity_can_knock_in(option):
    terms = {"terminal": 1, "events": [Event([1], state="x - 10")]}
    parts = [solve(option(barrier=Barrier(lower=90, kind=kind), **terms), tol=1e-5) for kind in ("in", "out")]
    assert abs(parts[0].value + parts[1].value - math.exp(-0.05)) <= parts[0].error + parts[1].error


def test_a_jump_at_a_barrier_beside_the_start_does_not_ring():
    assert trials.trial(20403, "fd", "contracts").miss <= 1


def test_the_error_allows_for_upwinding_that_ends_on_a_mesh_that_events_keep_standing():
    assert trials.trial(30696, "fd", "contracts").miss <= 1


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_knock_in_combines_with_exogenous_margin(dimension):
    """u rises with x on both sides of an up-and-in call's barrier, so the margin is spread C sqrt(.) sigma x delta of
    the margin-free price. To be exact in the spread, the value is that price's derivative in a dividend-like drift."""
    rate, spread, volatility, period = 0.02, 0.05, 0.25, 2.0
    cvar = norm.pdf(norm.ppf(0.99)) / 0.01
    model = fdbsde.BlackScholes(spot=[100] * dimension, drift=rate, volatility=volatility)
    keys = {"model": model, "maturity": 1, "terminal": "max(x[0] - 100, 0)"}
    keys["barrier"] = fdbsde.Barrier(on="x[0]", upper=120, kind="in")
    margin = fdbsde.Margin(rate=rate, spread=spread, level=0.99, period=period, reference="exogenous")
    found = fdbsde.solve(fdbsde.Problem(**keys, driver=margin), "fd", tol=1e-4 if dimension == 1 else 1e-2)

    def tilted(size):
        drift = f"{size * spread * cvar * volatility} * sqrt(1 - t) * x[0] * grad[0]"
        line = keys | {"model": fdbsde.BlackScholes(spot=100, drift=rate, volatility=volatility)}
        return fdbsde.solve(fdbsde.Problem(**line, driver=f"-{rate} * y + {drift}"), "fd", tol=1e-6).value

    assert abs(found.value - (tilted(0) + (tilted(0.05) - tilted(-0.05)) / 0.1)) <= found.error + 2e-5


def test_the_error_of_a_component_that_is_read_reaches_its_reader():
    keys = {"model": fdbsde.BlackScholes(spot=100, drift=0.05, volatility=0.25), "maturity": 1}
    keys |= {"terminal": "max(100 - x, 0)", "exercise": fdbsde.Exercise("american"), "driver": fdbsde.Linear(rate=0.05)}
    found = fdbsde.solve(fdbsde.Problem(**keys, barrier=fdbsde.Barrier(lower=85, kind="in")), "fd", tol=1e-4)
    assert found.diagnostics["error_parts"]["free boundary"] > 0
