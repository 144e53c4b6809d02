"""Portfolio files, their faults, and the outputs of `xva`."""

import json
import pickle

import pytest

import fdbsde
from fdbsde.cli import main

HEAD = 'rate = 0.03\nmodel = { kind = "black-scholes", spot = 100, volatility = [0.2, 0.3] }\nexposure.dates = 2\n'
TABLE = 'trades.option = { table = "rows.csv", maturity = "expiry", terminal = "max(x[asset] - strike, 0)" }'
ROWS = "name,asset,strike,expiry\n=first,0,100.5,1\n007,1,90,2\n"


@pytest.fixture
def saved(tmp_path):
    def save(text=TABLE, rows=ROWS, head=HEAD):
        (tmp_path / "rows.csv").write_text(rows, encoding="utf-8")
        (tmp_path / "book.toml").write_text(head + text, encoding="utf-8")
        return str(tmp_path / "book.toml")

    return save


def run(path, **options):
    return fdbsde.xva(fdbsde.load_portfolio(path), **{"seed": 1} | options)


def numbers(result):
    return {name: each for name, each in result.to_dict().items() if name != "seconds"}


def test_a_table_as_a_spreadsheet_saves_it_gives_the_same_result(saved):
    clean = numbers(run(saved()))
    rows = "\ufeffOur options;;;\n\nName;ASSET;Strike;Expiry\n=first;0;100,5;1\n;;;\n007;1;90;2\n"
    assert numbers(run(saved(rows=rows))) == clean


def test_a_run_repeats_on_any_threads_and_pickles(saved, monkeypatch):
    monkeypatch.setenv("FDBSDE_THREADS", "1")
    first = pickle.loads(pickle.dumps(run(saved(), seed=None)))
    monkeypatch.setenv("FDBSDE_THREADS", "3")
    assert numbers(fdbsde.xva(first.portfolio, **first.settings)) == numbers(first)


def test_the_command_prints_writes_and_draws(saved, tmp_path, capsys):
    files = {"--output": "dates.csv", "--trades": "trades.csv", "--plot": "plot.png"}
    words = [each for flag, name in files.items() for each in (flag, str(tmp_path / name))]
    assert main(["xva", saved(), "--seed", "1", "--json", *words]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["times"], [each["name"] for each in printed["trades"]]) == ([1, 2], ["=first", "007"])
    assert (tmp_path / "dates.csv").read_text().startswith("t,epe,epe_error,ene,ene_error,pfe,pfe_error\n1.0,")
    assert (tmp_path / "trades.csv").read_text().splitlines()[1].startswith("'=first,")
    assert (tmp_path / "plot.png").stat().st_size > 5000
    assert main(["xva", saved(), "--trades", str(tmp_path / "rows.csv")]) == 2
    assert (tmp_path / "rows.csv").read_text() == ROWS
    assert main(["xva", saved()]) == 0
    assert "fd on x[1]" in capsys.readouterr().out


def test_dates_of_the_calendar_label_the_profile(saved):
    head = HEAD.replace("exposure.dates = 2", "today = 2027-01-01\nexposure.dates = [2027-07-01, 2027-04-01]")
    result = run(saved(head=head), allocate=True)
    assert result.dates == ["2027-04-01", "2027-07-01"] and "\n2027-04-01  " in str(result)
    assert result.to_csv(by="trade and date").splitlines()[0] == "name,t,date,epe,epe_error,ene,ene_error"


def test_an_accuracy_that_is_missed_raises(saved, monkeypatch):
    monkeypatch.setattr("mc.netting.refinement.MOST_PATHS", 8192)
    with pytest.raises(fdbsde.ToleranceError, match=r"accuracy = 1e-05 was not reached: .*pfe missed it") as raised:
        run(saved(), accuracy=1e-5)
    assert raised.value.solution.status == "missed"


def trade(keys):
    return f"trades.a = {{ maturity = 1, {keys} }}\n"


PLAIN = trade('terminal = "x[0]"')


@pytest.mark.parametrize(
    ("text", "rows", "message"),
    [
        (TABLE, ROWS + "third,1,oops,2\n", r"\[trades.option\], row 3 \(line 4\), strike = 'oops'"),
        (TABLE, ROWS + "third,2,100,2\n", r"row 3 \(line 4\), terminal = .* index 2 is out of range"),
        (TABLE, "asset,strike,expiry\n", "has no rows"),
        ("", "", "needs the key 'trades'"),
        ('trades.a = { terminal = "x[0]" }', "", r"in \[trades.a\], the key 'maturity' is missing"),
        (trade('terminal = "b"') + 'equations.b = { maturity = 2, terminal = 0, driver = "b" }', "", "in a circle"),
        (trade("terminal = 2, exercise.dates = 2, cancel = { dates = 2, payoff = 1 }"), "", r"a\], cancel"),
        (trade('terminal = 0, exercise = { dates = 2, into = "b" }'), "", "names no equation"),
        (PLAIN + "initial_margin = { level = 0.99, period = 10 }", "", "initial_margin.period = 10 is in years"),
        (PLAIN + "collateral = { threshold = 0, margin_period = 0, minimum_transfer = -1 }", "", "minimum_transfer"),
        (PLAIN + "credit = { their_intensity = 0.1, their_recovery = 40 }", "", "must lie between 0 and 1"),
        (PLAIN + "credit = { their_intensity = 0, their_recovery = 0, our_intensity = 0.1 }", "", "our_recovery"),
        (PLAIN + 'credit = { their_intensity = "1.1 - x[1]/100", their_recovery = 0 }', "", "is -.* on a path"),
    ],
    ids=lambda each: each[-20:],
)
def test_bad_portfolios(saved, text, rows, message):
    with pytest.raises(fdbsde.InputError, match=message):
        run(saved(text, rows))


def test_a_trade_that_cannot_be_solved_is_named(saved):
    with pytest.raises(fdbsde.SolverError, match=r"row 2 \(line 3\), the terminal function is"):
        run(saved(TABLE.replace("max(x[asset] - strike, 0)", "sqrt(x[asset] + strike - 100)")))


def test_a_portfolio_and_a_problem_are_told_apart(saved):
    with pytest.raises(fdbsde.InputError, match="is a portfolio; use xva"):
        fdbsde.load(saved())
    with pytest.raises(fdbsde.InputError, match="is a problem, not a portfolio"):
        fdbsde.load_portfolio(saved("", head="terminal = 0"))
