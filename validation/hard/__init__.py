"""Do the errors of `fd` and the lattice cover the truth on hard problems in one dimension?

`python -m validation hard` reports on both. `python -m validation.hard` runs one method or one family.
"""

from __future__ import annotations

from ..report import Report
from ..verdicts import Row, Target
from .families import family_of
from .trials import BUDGETS, SUMMARY, Trial, by_family, share_covered, share_refused, summary, trial, worst_miss

_NOTE = (
    "A solve that raises, or whose error is not finite, is refused: its error counts as infinite in the median, and it "
    "is left out of the share covered. A miss is the distance from the truth less the truth's own error. The budgets "
    "are far below the defaults."
)


def run(report: Report) -> None:
    seeds = range(40 if report.quick else 1000)
    found = {
        method: [Trial(*row) for row in report.rows("hard", trial, [(seed, method) for seed in seeds])]
        for method in BUDGETS
    }
    cells = [[method, *summary(trials)] for method, trials in found.items()]
    report.plain_table("hard-methods", "Hard problems by method", ["method", *SUMMARY], cells, _NOTE)
    cells = [[method, *line] for method, trials in found.items() for line in by_family(trials)]
    report.plain_table("hard-families", "Hard problems by family", ["method", "family", *SUMMARY], cells)
    cells = [
        [method, family_of(each.seed), str(each.seed), each.label, each.refusal or f"missed by {each.miss:.3g} errors"]
        for method, trials in found.items()
        for each in trials
        if each.refusal or each.miss > 1
    ]
    report.plain_table("hard-failures", "Refusals and misses", ["method", "family", "seed", "problem", "what"], cells)
    rows = [row for method, trials in found.items() for row in _criteria(method, trials, report.quick)]
    report.table("hard-criteria", "The criteria", rows, "So few problems cannot judge a share." * report.quick)


def _criteria(method: str, trials: list[Trial], quick: bool) -> list[Row]:
    covered, refused = (None, None) if quick else (Target(1, 0.01), Target(0, 0.05))
    return [
        Row(f"{method}: share of the answers covered (0.99 or more)", share_covered(trials), 0, reference=covered),
        Row(f"{method}: worst miss / error (up to 5)", worst_miss(trials), 0, reference=Target(0, 5)),
        Row(f"{method}: share refused (up to 0.05)", share_refused(trials), 0, reference=refused),
    ]
