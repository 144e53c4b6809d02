"""Do the errors cover the truth on random systems of equations: with modes, choices and further equations?

`python -m validation systems` reports on the held-out seeds. `python -m validation.systems` runs one method or family.
"""

from __future__ import annotations

from ..report import Report
from ..verdicts import Row
from .families import family_of, seeds_of
from .trials import PLANS, SUMMARY, Trial, by_family, by_kind, tally, trial

_COUNTS = {"fd": 900, "lattice": 300, "regression": 300}
_NOTE = (
    "A problem is refused if the method says beforehand that it does not take it, and is then not among the cases. A "
    "miss is the distance from the truth less the truth's own error. In the median of reported over true error, the "
    "true error counts as at least the truth's own. An answer is accurate enough if its error is within 1% of the "
    "problem's scale. The budgets are far below the defaults, so some solves fall short of their tolerance."
)


def _judge(report: Report, method: str) -> list[Row]:
    """Tabulate one method. Returns its criteria."""
    cases = [(seed, method) for seed in seeds_of("held-out", report.count(_COUNTS[method], quick=30))]
    trials = [Trial(*each) for found in report.rows("systems", trial, cases) for each in found]
    report.plain_table(f"systems-{method}", f"{method}, by family", ["family", *SUMMARY], by_family(trials), _NOTE)
    faults = [each for each in trials if each.fault]
    if cells := [[family_of(each.seed), str(each.seed), each.equation, each.label, each.fault] for each in faults]:
        header = ["family", "seed", "equation", "problem", "what"]
        report.plain_table(f"systems-{method}-failures", f"{method}: failures and misses", header, cells)
    rows = []
    for kind, found in by_kind(trials).items():
        counted, name = tally(found), f"{kind} of systems"
        rows.append(report.coverage(method, name, counted, PLANS[method].coverage))
        rows += [counted.worst_criterion(f"{method}, {name}", 5), counted.answered_criterion(f"{method}, {name}", 0.95)]
    return rows


def run(report: Report) -> None:
    report.table("systems-criteria", "The criteria", [row for method in PLANS for row in _judge(report, method)])
