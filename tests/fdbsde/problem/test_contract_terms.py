"""How dates, curves and the terms of a contract are read, and what bad ones are told."""

import datetime

import numpy as np
import pytest

import fdbsde
from fdbsde import InputError
from fdbsde.formulas import evaluate

PUT = """
terminal = "max(100 - x, 0)"
model = { kind = "black-scholes", spot = 100, volatility = 0.2 }
"""
DATED = "today = 2026-01-31\nmaturity = 2027-03-31\n"
CURVE = "maturity = 1\n[curves.r]\nkind = "


@pytest.fixture
def loaded(tmp_path):
    def load(text):
        (path := tmp_path / "contract.toml").write_text(PUT + text)
        return fdbsde.load(path)

    return load


@pytest.mark.parametrize(("count", "years"), [("act/365", 424 / 365), ("ACT/360", 424 / 360), ("30/360", 14 / 12)])
def test_day_counts(loaded, count, years):
    assert loaded(f'{DATED}day_count = "{count}"').equation.maturity == pytest.approx(years)


def test_dates_in_quotes_and_percentages_read_like_clean_ones(loaded):
    text = 'today = "2026-01-31"\nmaturity = "2027/03/31"\ndriver = "r"\n[curves.r]\nkind = "zero-rates"\n'
    equation = loaded(text + 'times = ["2027-01-31", 2]\nvalues = ["3%", "4%"]').equation
    assert equation.maturity == 424 / 365
    assert evaluate(equation.driver, t=np.array([0.5, 1.5, 9])) == pytest.approx([0.03, 0.05, 0.05])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maturity = 2027-03-31", "needs the key today"),
        ('today = 2026-01-31\nmaturity = "03/04/2027"', "ambiguous"),
        (DATED + "[[events]]\ndates = [2025-12-01]\npays = 1", "events.dates.*before today"),
        (DATED + 'driver = "t > 2026-06-01"', "name the date in"),
        (CURVE + '"linear"\ntimes = [1, 0.5]\nvalues = [1, 2]', "curves.r.times.*sort them"),
        (CURVE + '"linear"\ntimes = [1, 1]\nvalues = [1, 2]', "curves.r.times.*keep one"),
        (CURVE + '"steps"\ntimes = [1, 2]\nvalues = [1]', "2 times and 1 values"),
        (CURVE + '"implied-volatilities"\ntimes = [1, 2]\nvalues = [0.3, 0.1]', "total variance falls"),
        ("maturity = 1\nbarrier = { lower = 90, upper = 80 }", "must stay below"),
        ("maturity = 1\nbarrier = { rebate = 1 }", "needs the key 'lower' or 'upper'"),
        ("maturity = 1\nexercise = { dates = 2 }\ncancel = { dates = 2, payoff = 1 }", "cancel.payoff is 1"),
    ],
)
def test_bad_terms_name_the_key_and_the_mend(loaded, text, message):
    with pytest.raises(InputError, match=message):
        loaded(text)


def test_a_long_curve_from_dates_and_an_array():
    today, values = datetime.date(2026, 1, 1), np.sin(np.arange(10_000))
    curve = fdbsde.Curve(kind="linear", times=[today + datetime.timedelta(k) for k in range(10_000)], values=values)
    keys = {"maturity": 30, "terminal": 0, "driver": "c", "today": today, "curves": {"c": curve}}
    driver = fdbsde.Problem(model=fdbsde.Brownian(), **keys).equation.driver
    assert evaluate(driver, t=np.arange(10_000) / 365) == pytest.approx(values, abs=1e-9)
