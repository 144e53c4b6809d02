"""Days that share a time, and dates and rates as people supply them."""

import datetime
import math
import warnings

import numpy as np
import pytest

import fdbsde
from fdbsde import Barrier, BlackScholes, Curve, Event, Exercise, InputError, Linear, Problem, solve
from validation.exact import black_scholes

MODEL = BlackScholes(spot=100, drift=0.05, volatility=0.2)
JULY_30, JULY_31, AUGUST_1 = "2025-07-30", "2025-07-31", "2025-08-01"


def call(**keys):
    usual = {"model": MODEL, "terminal": "max(x - 100, 0)", "driver": Linear(rate=0.05), "today": "2026-03-20"}
    return Problem(**usual | keys)


def by_months(today="2025-03-31", maturity="2025-08-29", terminal=0, **keys):
    model = BlackScholes(spot=100, volatility=0.2)
    return Problem(model=model, today=today, day_count="30/360", maturity=maturity, terminal=terminal, **keys)


@pytest.mark.parametrize("method", ["fd", "lattice", "regression"])
@pytest.mark.parametrize("today", ["2025-03-31", "2025-03-15", "2025-07-29"])
@pytest.mark.parametrize("maturity", ["2025-08-29", AUGUST_1])
def test_each_day_has_its_payment(method, today, maturity):
    payments = by_months(today, maturity, events=[Event(["2025-07-29", JULY_30, JULY_31, AUGUST_1], pays=1)])
    assert solve(payments, method, seed=1).value == pytest.approx(4)


@pytest.mark.parametrize(("method", "tol"), [("fd", 1e-3), ("lattice", 1e-2), ("regression", 0.1)])
@pytest.mark.parametrize(("dividend", "exercise", "strike"), [(JULY_30, JULY_31, 110), (JULY_31, JULY_30, 100)])
def test_days_that_share_a_time_keep_their_order(method, tol, dividend, exercise, strike):
    problem = by_months(events=[Event([dividend], "x - 10")], exercise=Exercise([exercise], "x - 100"))
    found = solve(problem, method, tol=tol, seed=1)
    exact = black_scholes(1, 100, strike, 1 / 3, 0, 0.2)[0]
    assert abs(found.value - exact) <= found.error * (1.7 if method == "regression" else 1)


@pytest.mark.parametrize("method", ["fd", "lattice"])
def test_a_coupon_on_the_day_before_a_knock_out_is_paid(method):
    note = by_months(events=[Event([JULY_30], pays=3)], barrier=Barrier(upper=1, dates=[JULY_31]))
    assert solve(note, method).value == pytest.approx(3)


@pytest.mark.parametrize("unit", ["D", "s", "us", "ns"])
def test_numpy_dates_are_read_in_any_unit(unit):
    dates = np.array(["2026-09-18", "2027-03-20"], dtype=f"datetime64[{unit}]")
    curve = Curve(kind="linear", times=dates, values=[1, 2])
    problem = call(
        maturity=dates[1], exercise=Exercise(dates), curves={"c": curve}, today=np.datetime64("2026-03-20", unit)
    )
    assert problem.equation.maturity == 1
    assert problem.equation.schedule.dates == (182 / 365,)


@pytest.mark.parametrize(
    ("maturity", "message"),
    [
        ("3/4/27", "ambiguous"),
        (np.datetime64("NaT"), "missing"),
        (np.datetime64("2027-03-20T12:00"), "time of day"),
        (np.timedelta64(90, "D"), "duration"),
    ],
)
def test_a_date_that_cannot_be_read_is_refused(maturity, message):
    with pytest.raises(InputError, match=message):
        call(maturity=maturity)


@pytest.mark.parametrize(
    ("text", "date"), [("12/18/26", datetime.date(2026, 12, 18)), ("27-3-19", datetime.date(2027, 3, 19))]
)
def test_a_short_year_is_read_with_a_warning(text, date):
    with pytest.warns(UserWarning, match=f"is read as {date}"):
        assert call(maturity=text).equation.maturity == (date - datetime.date(2026, 3, 20)).days / 365


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maturity": "10/15"}, "without its year"),
        ({"maturity": "12/18/26", "today": None}, "read as arithmetic"),
        ({"maturity": 46283}, "serial number"),
        ({"maturity": 20260918}, "without its hyphens"),
        ({"curves": {"r": Curve(kind="zero-rates", times=[46283, 46465], values=[0.03, 0.03])}}, "serial number"),
        ({"curves": {"r": Curve(kind="zero-rates", times=[1, 2], values=[3.1, 3.4])}}, "340% a year"),
        ({"driver": Linear(rate=5)}, "driver.rate = 5 is 500%"),
        ({"model": BlackScholes(spot=100, drift=5, volatility=0.2)}, "model.drift = 5"),
        ({"model": fdbsde.SDE(start=100, diffusion="20*x"), "driver": 0}, "2000%"),
        ({"jumps": fdbsde.MertonJumps(intensity=1, mean=7, deviation=0.1)}, "jumps.mean = 7"),
    ],
)
def test_a_number_that_was_probably_meant_otherwise_gets_a_warning(keys, message):
    with pytest.warns(UserWarning, match=message):
        call(**{"maturity": 1} | keys)


@pytest.mark.parametrize("today", [None, "2026-03-20"])
@pytest.mark.parametrize(("text", "years"), [("1/12", 1 / 12), ("30/365", 30 / 365), ("1/12/30", 1 / 360), (100, 100)])
def test_parts_of_a_year_stay_arithmetic(today, text, years):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if text == "1/12/30" else "error")
        assert math.isclose(call(maturity=text, today=today).equation.maturity, years)
