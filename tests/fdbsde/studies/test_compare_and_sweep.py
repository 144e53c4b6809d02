import csv
import dataclasses
import json
import math

import pytest

import fdbsde
from fdbsde.cli import main
from fdbsde.studies.sweeping import parse_range
from validation.margin.problems import closed_form


def test_compare_runs_every_method_and_plots(capsys, tmp_path):
    assert (
        main(["compare", "funding-spread", "--seed", "1", "--tol", "0.5", "--json", "--plot", str(tmp_path / "a.png")])
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["agree"]
    assert {"fd", "lattice"} <= set(result["solutions"])
    assert (tmp_path / "a.png").exists()


def test_compare_exits_1_on_a_disagreement(capsys, monkeypatch):
    run = fdbsde.Lattice.run
    monkeypatch.setattr(fdbsde.studies.comparing, "METHODS", ["fd", "lattice"])
    monkeypatch.setattr(fdbsde.Lattice, "run", lambda *arguments: dataclasses.replace(run(*arguments), value=3.0))
    assert main(["compare", "call", "--tol", "0.02", "--seed", "1"]) == 1
    assert "fd and lattice DISAGREE" in capsys.readouterr().out


def test_compare_says_why_a_method_is_skipped():
    comparison = fdbsde.compare(fdbsde.load("margin-call-cvar"), tol=0.01)
    assert "cvar" in comparison.skipped["lattice"]
    assert "nothing was compared" in str(comparison)
    assert not comparison.agree


def test_one_method_alone_is_neither_agreement_nor_a_failure(capsys, monkeypatch):
    monkeypatch.setattr(fdbsde.studies.comparing, "METHODS", ["fd"])
    assert main(["compare", "call", "--tol", "0.02", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["agree"], result["disagreements"]) == (False, [])


@pytest.mark.parametrize("flaw", [{"error": math.inf}, {"error": math.nan}, {"omits": ("time",)}], ids=str)
def test_an_error_that_is_not_whole_and_finite_is_not_agreement(flaw):
    sound = fdbsde.solve(fdbsde.load("call"), tol=0.02)
    solutions = {"fd": sound, "lattice": dataclasses.replace(sound, method="lattice", value=1e6, **flaw)}
    comparison = fdbsde.Comparison(sound.problem, solutions, {}, {})
    assert (comparison.agree, comparison.disagreements) == (False, [])


def test_a_failed_point_loses_no_other(tmp_path, capsys):
    text = (
        fdbsde.problem.files.examples()["margin-call"]
        .read_text()
        .replace("0.25", '"sigma"')
        .replace("K = 20", "K = 20\nsigma = 1")
    )
    (tmp_path / "call.toml").write_text(text)
    arguments = [
        tmp_path / "call.toml",
        "K=17:23:3",
        "sigma=0.25,-1",
        "--output",
        tmp_path / "a.csv",
        "--plot",
        tmp_path / "a.png",
    ]
    assert main(["sweep", *map(str, arguments)]) == 3
    assert "3 of 6 points failed" in capsys.readouterr().err
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows[::2]] == pytest.approx(
        [closed_form("call", K)[0] for K in (17, 20, 23)], abs=1e-5
    )
    assert all("at least 0" in row["failure"] and not row["value"] for row in rows[1::2])
    assert (tmp_path / "a.png").exists()


def test_ranges_keep_both_ends():
    assert parse_range("a=0.1:0.3:0.1") == ("a", [0.1, 0.2, 0.3])
    assert parse_range("a=3:1:-2") == ("a", [3, 1])


@pytest.mark.parametrize(
    "ranges",
    ["K=1:2:0", "K=2:1:1", "K=1:2", "K=a", "K", "k=1,2", "K=0:1e9:1", "K=nan", "K=1 K=2", "K=1 --option stps=3"],
)
def test_bad_sweeps_are_refused_before_any_work(capsys, ranges):
    assert main(["sweep", "margin-call", *ranges.split()]) == 2
    assert not capsys.readouterr().out


@pytest.mark.parametrize("name", ["value", "error", "delta", "method", "omits", "seed", "seconds", "failure"])
def test_a_parameter_named_like_a_column_gets_a_heading_of_its_own(name):
    model = fdbsde.Brownian()
    problem = fdbsde.Problem(model=model, maturity=1, terminal=f"2*{name} + sin(x)", parameters={name: 1})
    header, row = (line.split(",") for line in fdbsde.sweep(problem, {name: [3]}).to_csv().splitlines())
    cells = dict(zip(header, row, strict=True))
    assert len(cells) == len(header)
    assert float(cells[f"parameter {name}"]) == 3
    assert float(cells["value"]) == pytest.approx(6, abs=1e-3)
