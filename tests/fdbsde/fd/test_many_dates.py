"""Contracts with hundreds of dates, against Gaussian convolution."""

import dataclasses
import math

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, Barrier, BlackScholes, Discount, Event, Exercise, Mode, Problem, solve
from validation.hard import dates, trials
from validation.hard.convolution import Panels, asian_put
from validation.hard.truths import Lognormal

DAILY_BERMUDAN, DAILY_ASIAN = 9.895338, 7.111226


def put(count, maturity=5, spot=100, **terms):
    return Problem(
        model=BlackScholes(spot="S", drift=0.05, volatility=0.2),
        maturity=maturity,
        terminal="max(100 - x, 0)",
        driver=Discount(rate=0.05),
        exercise=Exercise(count),
        parameters={"S": spot},
        **terms,
    )


def put_value(count, maturity=5, spot=100, exercised=None):
    """The put may be exercised on the days in `exercised`, by default all."""
    panels = Panels(Lognormal(spot, 0.2, maturity, 0.05, 0.05), count)
    values = panels.vanilla(-1, 100)
    for day in range(count - 1, 0, -1):
        values = panels.earlier(values)
        if exercised is None or day in exercised:
            values = panels.exercised(values, -1, 100)
    return panels.today(values)


def test_the_truths_meet_values_from_elsewhere():
    assert put_value(1260) == pytest.approx(DAILY_BERMUDAN, abs=2e-6)
    law = Lognormal(120, 0.5, 0.25, 0.02, 0.02)
    forward = 120 * np.exp(0.02 * 0.25 * np.arange(1, 64) / 63).mean()
    assert asian_put(law, 63, 120) + law.discount * (forward - 120) == pytest.approx(DAILY_ASIAN, abs=1e-5)


def test_a_daily_bermudan_is_sharp():
    found = solve(put(1260), "fd")
    assert abs(found.value - put_value(1260)) <= found.error < 2e-5


def test_a_daily_asian_is_sharp():
    problem = Problem(
        model=SDE(start=[120, 0], drift=["0.02*x[0]", 0], diffusion=["0.5*x[0]", 0]),
        maturity=0.25,
        terminal="max(x[1]/63 - 120, 0)",
        driver=Discount(rate=0.02),
        events=[Event(63, state=["x[0]", "x[1] + x[0]"])],
    )
    found = solve(problem, "fd")
    assert abs(found.value - DAILY_ASIAN) <= found.error < 2e-3


def test_a_bermudan_with_modes_is_sharp():
    found = solve(put(250, modes={"side": Mode(count=2)}, events=[Event(2, modes={"side": "1 - side"})]), "fd")
    assert abs(found.value - put_value(250)) <= found.error < 1e-4


@pytest.mark.parametrize("spot", [80.5, 81, 81.5, 82, 83])
def test_a_start_beside_the_boundary_has_a_true_error(spot):
    found = solve(put(200, 1, spot), "fd")
    assert abs(found.value - put_value(200, 1, spot)) <= found.error < 1e-3


@pytest.mark.parametrize("days", [range(1, 61), range(440, 500)])
def test_daily_dates_beside_a_long_period(days):
    found = solve(put([day / 100 for day in days]), "fd")
    assert abs(found.value - put_value(500, exercised=days)) <= found.error < 1e-3


def test_the_error_of_the_steps_is_seen_where_the_cells_make_none():
    bond = Problem(
        model=fdbsde.Brownian(), maturity=30, terminal=100, driver=Discount(rate=0.2), events=[Event(60, pays=1)]
    )
    truth = 100 * math.exp(-6) + np.exp(-0.1 * np.arange(1, 61)).sum()
    found = solve(bond, "fd")
    assert abs(found.value - truth) <= found.error < 1e-4


def test_the_greeks_beside_a_daily_barrier():
    def value(spot):
        panels = Panels(Lognormal(spot, 0.2, 5, 0.05, 0.05), 250)
        values = panels.vanilla(-1, 100)
        for _ in range(249):
            values = panels.joined(105, panels.earlier(values), 0)
        return panels.today(values)

    found = solve(dataclasses.replace(put(1, spot=104), exercise=None, barrier=Barrier(upper=105, dates=250)), "fd")
    down, here, up = (value(104 + shift) for shift in (-0.002, 0, 0.002))
    assert abs(found.value - here) <= found.error < 1e-3
    assert abs(found.delta - (up - down) / 0.004) <= found.delta_error < 5e-3
    assert abs(found.gamma - (up - 2 * here + down) / 0.002**2) <= found.gamma_error < 5e-3


def test_a_table_takes_the_grids_of_a_solve():
    table = fdbsde.solve_many(put(250, 1), {"S": [100.0, 110.0]}, "fd", tol=1e-4)
    alone = [solve(put(250, 1, spot), "fd", tol=1e-4).value for spot in (100, 110)]
    assert table.values == pytest.approx(alone, abs=1e-11)


def test_the_settings_repeat_a_solve():
    found = solve(put(100), "fd", tol=1e-4)
    sizes = {key: found.settings[key] for key in ("points", "steps", "levels")}
    assert solve(put(100), "fd", **sizes).value == found.value


@pytest.fixture(scope="module")
def crowded():
    return put(100_000)


@pytest.mark.parametrize("method", ["auto", "fd", "lattice", "regression", "stratified", "bounds", "nested"])
def test_too_many_dates_are_refused(crowded, method):
    with pytest.raises(fdbsde.UnsupportedError, match=r"takes up to [\d,]+ dates here, not 100,000"):
        solve(crowded, method)


@pytest.mark.parametrize(
    "seed", [seed if seed < 5 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(len(dates.FAMILIES))]
)
def test_the_error_covers_one_of_each_family(seed):
    found = trials.trial(seed, "fd", "dates")
    assert not found.refusal and found.miss <= 1 and found.accurate
