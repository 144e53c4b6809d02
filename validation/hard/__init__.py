"""Do the errors of `fd` and the lattice cover the truth on hard problems in one dimension?

`python -m validation hard` reports on both. `python -m validation.hard` runs one method or one family.
"""

from __future__ import annotations

from ..report import Report
from ..verdicts import Row
from .trials import BUDGETS, SAMPLED_BUDGETS, SETS, SUMMARY, Trial, by_family, failure, summary, tally, trial

_NOTE = (
    "A miss is the distance from the truth less the truth's own error. An answer is accurate enough if its error is "
    "within 1% of the problem's scale, or for terms in combination a quarter of the nonlinear effect. Where there is "
    "no answer, the error counts as infinite in the median. The budgets are far below the defaults, so some solves "
    "fall short of their tolerance."
)


def judge(report: Report, name: str, among: str, method: str, seeds: range) -> list[Row]:
    """Tabulate one method on one set of problems. Returns its criteria."""
    trials = [Trial(*row) for row in report.rows(among, trial, [(seed, method, among) for seed in seeds])]
    cells = [*by_family(trials, among), ["all", *summary(trials)]]
    report.plain_table(f"{among}-{method}", f"{method}, {name}", ["family", *SUMMARY], cells, _NOTE)
    family_of = SETS[among].family_of
    if cells := [[family_of(each.seed), str(each.seed), each.label, failure(each)] for each in trials if failure(each)]:
        header = ["family", "seed", "problem", "what"]
        report.plain_table(f"{among}-{method}-failures", f"{method}, {name}: refusals and misses", header, cells)
    counted, least = tally(trials), 0.93 if method in SAMPLED_BUDGETS else 0.99
    return [
        report.coverage(method, name, counted, least),
        counted.worst_criterion(f"{method}, {name}", 5),
        counted.answered_criterion(f"{method}, {name}", 0.95),
    ]


def run(report: Report) -> None:
    seeds = range(report.count(1000, quick=40))
    rows = [row for method in BUDGETS for row in judge(report, "hard problems on a line", "hard", method, seeds)]
    report.table("hard-criteria", "The criteria", rows)
