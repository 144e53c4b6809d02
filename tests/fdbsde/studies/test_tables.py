import csv
import datetime
import json
import os
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest

import fdbsde
from fdbsde import Barrier, Cancel, Event, Exercise, InputError, solve_many
from fdbsde.cli import main
from fdbsde.studies import batches


def assert_true(table, truth):
    for name, expected in zip(["value", "delta", "gamma", "theta"], truth, strict=True):
        errors = table.errors if name == "value" else getattr(table, f"{name}_errors")
        assert np.all(abs(getattr(table, f"{name}s") - expected) <= errors)


def test_each_row_has_its_own_numbers(vanilla, black_scholes):
    rows = {"K": [90, 100, 120], "sigma": [0.2, 0.5, 0.3], "expiry": [0.1, 2, 1], "sign": -1}
    table = solve_many(vanilla(), rows, tol=1e-5)
    assert_true(table, black_scholes(**rows))
    assert table.deltas.shape == table.gammas.shape == (3,) and table.errors.max() <= 1e-5 and not table.failures


@pytest.mark.parametrize("threads", [1, 3])
def test_rows_go_together_in_even_chunks_and_the_rest_singly(vanilla, black_scholes, by_formula, monkeypatch, threads):
    monkeypatch.setenv("FDBSDE_THREADS", str(threads))
    strikes = np.linspace(80, 120, 1800)
    strikes[[5, 1500]] = 77
    assert_true(solve_many(vanilla(), {"K": strikes}, by_formula, tol=1e-4), black_scholes(K=strikes))
    assert by_formula.calls == {1: [(1e-4, 450)] * 4, 3: [(1e-4, 300)] * 6}[threads]


def test_a_bad_row_loses_no_other(vanilla, black_scholes, by_formula):
    sigma = ["20%", -1, None, "high", np.inf, "2027-01-01", 0.4]
    table = solve_many(vanilla(), {"sigma": sigma}, by_formula, tol=1e-4)
    assert table.values[[0, 6]] == pytest.approx(black_scholes(sigma=[0.2, 0.4])[0], abs=1e-4)
    assert list(table.failures) == [1, 2, 3, 4, 5] and np.isnan([table.values[1:6], table.deltas[1:6]]).all()
    causes = ["at least 0", "is missing", "'high' is neither", "'inf' is neither", "needs the key today"]
    assert all(cause in message for cause, message in zip(causes, table.failures.values(), strict=True))


def test_a_missed_tolerance_fails_its_row(vanilla):
    table = solve_many(vanilla(), {"expiry": [0, 1]}, tol=1e-9, budget=2e4)
    assert table.values[0] == 0 and np.isnan(table.values[1]) and "was not reached" in table.failures[1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sigm": [1]}, "did you mean 'sigma'"),
        ({"K": [1], "trade": ["a"]}, "name it in keep"),
        ({"K": [1, 2], "S": [1]}, "K has 2, S has 1"),
        ({"K": [[1, 2]]}, "one number or date for each row"),
        ({}, "no column for a parameter"),
        ([1, 2], "must be a mapping"),
        ("no-such.csv", "cannot be read"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(vanilla, table, message, tmp_path):
    with pytest.raises(InputError, match=message):
        solve_many(vanilla(), table, journal=tmp_path / "rows")
    assert not list(tmp_path.iterdir())


def test_an_empty_table_and_masked_cells(vanilla):
    assert solve_many(vanilla(), {"K": []}).to_csv().count("\n") == 1
    assert list(solve_many(vanilla(), {"K": np.ma.array([90, 100], mask=[False, True])}).failures) == [1]


def test_dates_become_years(vanilla, black_scholes):
    problem, year_on = vanilla(today="2027-01-04", day_count="act/360"), datetime.date(2028, 1, 4)
    mixed = ["2028-01-04", year_on, datetime.datetime(2028, 1, 4), 365 / 360, "2026-01-01"]
    table = solve_many(problem, {"expiry": mixed}, tol=1e-5)
    assert table.values[:4] == pytest.approx(black_scholes(expiry=365 / 360)[0], abs=1e-5)
    assert "before today" in table.failures[4] and table.to_csv().splitlines()[3].startswith("2028-01-04,")
    table = solve_many(problem, {"expiry": np.array([year_on, "NaT"], "M8[ns]")}, tol=1e-5)
    assert table.values[0] == pytest.approx(black_scholes(expiry=365 / 360)[0], abs=1e-5) and 1 in table.failures


@pytest.mark.parametrize(
    "term",
    [
        {"events": [Event([0.6, 0.9], state="x - 5")]},
        {"exercise": Exercise([0.9], payoff=50)},
        {"cancel": Cancel([0.9], payoff=1)},
        {"barrier": Barrier(upper=110, dates=[0.9])},
    ],
    ids=lambda term: next(iter(term)),
)
def test_a_date_after_a_rows_maturity_is_ignored(vanilla, black_scholes, term):
    problem = vanilla(**term)
    table = solve_many(problem, {"expiry": [0.5, 1]}, tol=1e-3)
    assert table.values == pytest.approx(
        [black_scholes(expiry=0.5)[0], fdbsde.solve(problem, tol=1e-3).value], abs=1e-3
    )
    with pytest.raises(InputError, match="between 0 and the maturity"):
        problem.with_parameters(expiry=0.5)


def test_only_the_late_dates_are_ignored_and_a_knock_in_without_any_pays_its_rebate(vanilla, black_scholes):
    table = solve_many(vanilla(events=[Event([0.25, 0.75], pays=2)]), {"expiry": [0.5]}, tol=1e-4)
    assert table.values == pytest.approx(black_scholes(expiry=0.5)[0] + 2 * np.exp(-0.05 * 0.25), abs=1e-4)
    table = solve_many(vanilla(barrier=Barrier(lower=90, kind="in", rebate=3, dates=[1])), {"expiry": [0.5]}, tol=1e-4)
    assert table.values == pytest.approx(3 * np.exp(-0.05 * 0.5), abs=1e-4)


def test_an_input_warning_appears_once(vanilla, by_formula):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        solve_many(vanilla(), {"sigma": [0.2, 5, 6, 7], "K": [100, 77, 77, 100]}, by_formula, tol=1e-2)
    assert ["700%" in str(each.message) for each in seen] == [True]


def test_other_dimensions_and_sensitivities():
    model = fdbsde.Brownian(dimension=2)
    problem = fdbsde.Problem(model=model, maturity=1, terminal="a*x[0]^2 + x[1]", parameters={"a": 1})
    table = solve_many(problem, {"a": [1, 3]}, tol=1e-3, sensitivities=["a"])
    assert table.values == pytest.approx([1, 3], abs=1e-3) and table.deltas.shape == (2, 2)
    assert table.gammas[:, 0, 0] == pytest.approx([2, 6], abs=1e-2)
    assert table.sensitivities["a"]["value"] == pytest.approx([1, 1], abs=1e-2)
    assert {"delta[1] error", "gamma[0]", "d/d a"} <= set(table.to_csv().splitlines()[0].split(","))


def test_a_sampled_row_can_be_repeated_from_its_seed(vanilla):
    table = solve_many(vanilla(), {"K": [95]}, "regression", tol=0.5)
    again = fdbsde.solve(vanilla({"K": 95}), "regression", tol=0.5, seed=int(table.seeds[0]))
    assert (table.values[0], table.methods[0]) == (again.value, "regression")


def test_a_table_resumes_by_chunks_on_other_threads(vanilla, by_formula, tmp_path, monkeypatch):
    rows, keys = {"K": [*np.linspace(80, 120, 1535), 77]}, {"tol": 1e-4, "journal": tmp_path / "rows"}
    together, syncs = batches._together, []

    def interrupted(*arguments):
        if len(by_formula.calls) == 2:
            raise KeyboardInterrupt
        return together(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("FDBSDE_THREADS", "1")
        patch.setattr(batches, "_together", interrupted)
        solve_many(vanilla(), rows, by_formula, **keys)
    monkeypatch.setenv("FDBSDE_THREADS", "2")
    monkeypatch.setattr(os, "fsync", syncs.append)
    monkeypatch.setattr(fdbsde.studies.journal, "_SYNC_SECONDS", 1e9)
    resumed = solve_many(vanilla(), rows, by_formula, **keys)
    assert len(by_formula.calls) == 3 and len(syncs) == 1
    assert resumed.to_csv() == solve_many(vanilla(), rows, by_formula, tol=1e-4).to_csv()


def test_memory_grows_only_with_the_results(vanilla, by_formula):
    def peak(rows):
        strikes = np.linspace(80, 120, rows)
        tracemalloc.start()
        solve_many(vanilla(), {"K": strikes}, by_formula, tol=1e-4)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    # A row has 11 numbers and 3 short texts of 16 bytes.
    assert (peak(200_000) - peak(100_000)) / 100_000 < 160


def test_a_data_frame_keeps_its_index(vanilla, black_scholes):
    pandas = pytest.importorskip("pandas")
    cells = {"K": pandas.array([90, None], "Int64"), "expiry": pandas.to_datetime(["2028-01-04"] * 2), "value": [1, 2]}
    frame = pandas.DataFrame(cells, index=pandas.Index(["a", "b"], name="trade"))
    table = solve_many(vanilla(today="2027-01-04"), frame, tol=1e-5, keep="value")
    found = table.to_frame()
    assert found.index.equals(frame.index) and "K is missing" in found.failure["b"]
    assert found.value["a"] == pytest.approx(black_scholes(K=90)[0], abs=1e-5)
    assert table.to_csv().startswith("trade,K,expiry,input value,value,")
    with pytest.raises(InputError, match="another index"):
        solve_many(vanilla(), {"K": frame["value"], "S": frame["value"][::-1]})


def test_pandas_is_not_imported_unasked():
    code = "import sys, fdbsde; fdbsde.solve_many, fdbsde.implied; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_sweep_is_a_table(vanilla, black_scholes, by_formula):
    found = fdbsde.sweep(vanilla(), {"sigma": [0.2, -1], "r": [0, 0.02, 0.04]}, by_formula, tol=1e-4)
    assert by_formula.calls == [(1e-4, 6)] and found.rows[3].failure and found.rows[3].delta == ()
    assert found.values[0] == pytest.approx(black_scholes(sigma=0.2, r=[0, 0.02, 0.04])[0], abs=1e-4)
    lines = str(found).splitlines()
    assert lines[0].startswith("sigma = 0.2, r = 0 ") and "7.9655" in lines[0] and "failed" in lines[3]


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("trade;K\n=a;19,0\n;\nb;?\nc;21\n", encoding="utf-8-sig")
    command = ["solve", "margin-call", "--table", "rows.csv", "--keep", "trade", "--tol", "1e-5"]
    assert main(command) == 3
    printed = capsys.readouterr()
    assert "trade = c, K = 21" in printed.out and "1 of 3 rows failed, the first at line 4" in printed.err
    assert main([*command, "--json", "--output", "out.csv"]) == 3
    found = json.loads(capsys.readouterr().out)
    assert found["values"] == pytest.approx([2.711, None, 1.759], abs=1e-3) and list(found["failures"]) == ["1"]
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert (rows[0]["trade"], float(rows[0]["value"]), rows[1]["value"]) == ("'=a", found["values"][0], "")
    for wrong in (["--plot", "a.png"], ["--output", "rows.csv"], ["--option", "keep=a"], ["--keep", "desk"]):
        assert main([*command, *wrong]) == 2
    assert main(["solve", "margin-call", "--output", "out.csv"]) == 2
    assert sorted(os.listdir()) == ["out.csv", "rows.csv"]
