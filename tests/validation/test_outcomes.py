import dataclasses
import math

import pytest

import fdbsde
from validation import verdicts
from validation.outcomes import Outcome, Tally, linear_part, solved_row
from validation.page import write_page
from validation.report import Report
from validation.verdicts import Row, Target

HELD, MISSED, WIDE, SHORT = Outcome(0.5, True), Outcome(2, True), Outcome(0.5, False), Outcome(0.5, True, short=True)


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ([HELD] * 99 + [MISSED], verdicts.AGREES),
        ([HELD] * 98 + [MISSED] * 2, verdicts.INCONCLUSIVE),
        ([HELD] * 90 + [MISSED] * 10, verdicts.DISAGREES),
        ([HELD] * 5, verdicts.INCONCLUSIVE),
        ([WIDE] * 100, verdicts.INCONCLUSIVE),
        ([SHORT] * 100, verdicts.INCONCLUSIVE),
        ([HELD] * 40 + [None] * 60, verdicts.INCONCLUSIVE),
        ([HELD] * 30 + [MISSED] * 10 + [SHORT] * 1000, verdicts.DISAGREES),
    ],
)
def test_only_enough_narrow_answers_show_coverage(outcomes, verdict):
    assert Tally(outcomes).criterion("", 0.99).verdict == verdict


def test_refusals_are_counted_apart_and_their_misses_still_show():
    tally = Tally([HELD, MISSED, None, Outcome(7, True, short=True)])
    assert tally.cells() == ["4", "1", "1", "50.0%", "50.0%", "7"]
    assert tally.worst_criterion("", 5).verdict == verdicts.DISAGREES


@pytest.mark.parametrize(
    ("value", "error", "verdict"),
    [(1, 1e-3, verdicts.REFUSED), (1e6, math.inf, verdicts.REFUSED), (2, 1e-3, verdicts.DISAGREES)],
)
def test_a_missed_tolerance_never_agrees(value, error, verdict, monkeypatch):
    def solve(problem, method):
        keys = {"covers": (), "z": 0, "delta": 0, "method": method, "settings": {}}
        raise fdbsde.ToleranceError("too wide", fdbsde.Solution(problem=problem, value=value, error=error, **keys))

    monkeypatch.setattr(fdbsde, "solve", solve)
    row = solved_row("", fdbsde.load("call"), "fd", Target(1, 0), needed=0.01)
    assert (row.verdict, row.cells()["remark"]) == (verdict, "too wide")
    assert dataclasses.replace(row, paper=Target(1, 0)).finding != verdicts.REPRODUCED


def test_the_linear_part_of_a_call_with_margin_has_the_price_of_black_and_scholes():
    assert fdbsde.solve(linear_part(fdbsde.load("margin-call")), tol=1e-5).value == pytest.approx(2.1741, abs=1e-4)


def test_parts_run_apart_make_one_page_and_keep_each_others_rows(tmp_path):
    made = []

    def interrupted(own):
        own.rows("rows", lambda k: made.append(k), [(1,)])
        raise KeyboardInterrupt

    def run(name, part):
        (report := Report(tmp_path, True)).part(name, part)
        report.finish()
        return report

    run("margin", lambda own: own.table("a", "First", [Row("wrong", 2, 0, reference=Target(1, 0))]))
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run("nested", interrupted)
        report = run(
            "hard", lambda own: own.table("b", "Second", [own.coverage("fd", "toys", Tally([HELD] * 40), 0.9)])
        )
    summary, rest = write_page(report).read_text(encoding="utf-8").split("<h2>Contents</h2>")
    assert (made, report.disagreements) == ([1], [])
    assert all(word in summary for word in ("toys", "a: wrong", "Not run: cross"))
    assert all(title in rest for title in ("First", "Second"))
