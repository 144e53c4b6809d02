"""`risk` on a list of dates."""

import dataclasses
import datetime
import json
import math

import numpy as np
import pytest

import fdbsde
from fdbsde import SDE, Event, InputError, Problem
from fdbsde.cli import main
from validation.cross import ALLOWANCE
from validation.greeks import risk as known

SMALL = {"paths": 8, "level": 0.9, "seed": 1, "estimate_error": False}


@pytest.mark.parametrize("position", [known.call, known.knock_out])
def test_dates_in_any_order_and_without_zero_agree_with_exact_revaluation(position):
    position = position()
    risk = fdbsde.risk(position.problem, dates=[0.7, 0.25, 0.7], paths=16, seed=1)
    assert risk.times.tolist() == [0.25, 0.7]
    assert risk.states.std(axis=1).min() > 1
    for name, truth in known.revalued(position, risk).items():
        assert (np.abs(known.means_of(risk)[name] - truth) <= ALLOWANCE * risk.bias[name]).all()
        assert (risk.bias[name] < 0.1 * truth).all()


@pytest.mark.parametrize("dates", [2, [0.5, 0.1], np.array([0.5]), range(1), {0.2, "T/2"}])
def test_the_settings_repeat_the_run_through_json(dates):
    problem = known.call().problem
    risk = fdbsde.risk(problem, dates=dates, **SMALL)
    settings = json.loads(json.dumps(risk.to_dict()))["settings"]
    assert settings["dates"] == (2 if isinstance(dates, int) else risk.times.tolist())
    assert fdbsde.risk(problem, **settings).to_csv() == fdbsde.risk(problem, **risk.settings).to_csv() == risk.to_csv()


def test_calendar_dates():
    problem = dataclasses.replace(known.call().problem, today=datetime.date(2027, 1, 1))
    risk = fdbsde.risk(problem, dates=["2027-03-15", datetime.date(2027, 1, 1), 0.5], **SMALL)
    assert risk.times == pytest.approx([0, 73 / 365, 0.5])
    with pytest.raises(InputError, match="before today"):
        fdbsde.risk(problem, dates=["2026-12-31"])


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ([], "lists 0 dates"),
        (np.linspace(0, 0.9, 501), "lists 501 dates"),
        ([0.5, 1], "must end before the maturity, 1"),
        ([1.5], "must lie between"),
        ([-0.1], "must lie between"),
        ([0.5, 0.5 + 1e-10], "two times within"),
        ([math.nan], "not a finite number"),
        ([None], "expected a number"),
        ([[0.1, 0.2], [0.3, 0.4]], "dates = "),
        (["2027-03-15"], "today"),
        (0.5, r"a list such as \[0.5\]"),
        ("2027-03-15", "or a list"),
        (0, "from 1 to 500"),
        (True, "whole number"),
    ],
)
def test_bad_dates_are_refused(dates, message):
    with pytest.raises(InputError, match=message):
        fdbsde.risk(known.call().problem, dates=dates)


@pytest.mark.parametrize(
    ("text", "times"),
    [("2", [0, 1]), ("1.0", [1]), ("1,", [1]), ("1,0.25, 1/2", [0.25, 0.5, 1]), ("[0.5]", [0.5]), ("0,,1", None)],
)
def test_the_command_takes_a_count_or_a_list(text, times, tmp_path, capsys):
    path = tmp_path / "forward.toml"
    path.write_text('maturity = 2\nterminal = "x"\n[model]\nkind = "brownian"\n', encoding="utf-8")
    words = ["risk", str(path), "--level", "0.9", "--json", "--option", "paths=8"]
    status = main([*words, "--option", "estimate_error=false", "--dates", text])
    printed = capsys.readouterr()
    if times is None:
        assert status == 2
        assert "empty entry" in printed.err
    else:
        assert json.loads(printed.out)["t"] == times


def test_a_contract_that_is_exercised_at_once_has_no_later_risk(option):
    problem = option("max(K - x, 0)", K=200, dates=[0], events=[Event([0.6], pays=0.1)])
    assert not fdbsde.risk(problem, dates=[0.5], **SMALL).values.any()


@pytest.mark.slow
def test_scenarios_do_not_reach_a_late_date_in_one_step():
    problem = Problem(model=SDE(start=1, drift="-2*x", diffusion=0.01), maturity=1, terminal="x")
    assert fdbsde.risk(problem, dates=[0.9], **SMALL).states.mean() == pytest.approx(math.exp(-1.8), abs=0.03)
