"""Does the interval that Monte Carlo reports hold the truth? Random problems in 1 to 100 dimensions, default settings.

`python -m validation many` reports on the held-out families. `python -m validation.many` is the tool for tuning.
"""

from __future__ import annotations

from ..report import Report
from ..verdicts import Row
from .families import HELD_OUT, numbered
from .trials import SUMMARY, Trial, by_family, median_width, most_dimensions, summary, tally, trial

METHODS = ("regression", "stratified", "nested")
# Up to here `auto` is fd, and beyond it regression.
_FD_DIMENSIONS = 3
_NOTE = (
    "The errors are at 95%, and a miss is the distance from the truth less the truth's own error. A solve that raises, "
    "or whose error is not finite, has no answer, and its error counts as infinite. A solution that "
    "omits a source of error is judged like any other. The scale is the larger of the value's size and the standard "
    "deviation of the terminal payoff. Each solve's seed follows from its problem's family and seed."
)


def run(report: Report) -> None:
    problems = numbered(list(HELD_OUT), report.count(200, quick=4))
    found = {method: _trials(report, method, problems) for method in METHODS}
    beyond = [each for each in found["regression"] if each.dimension > _FD_DIMENSIONS]
    within = [(each.family, each.seed) for each in found["regression"] if each.dimension <= _FD_DIMENSIONS]
    found["auto"] = _trials(report, "auto", within) + beyond

    cells = [[method, *summary(trials)] for method, trials in found.items()]
    if beyond:
        cells.append([f"auto, beyond {_FD_DIMENSIONS} dimensions", *summary(beyond)])
    report.plain_table("many-methods", "Random problems by method", ["method", *SUMMARY], cells, _NOTE)
    cells = [[method, *line] for method, trials in found.items() for line in by_family(trials)]
    report.plain_table("many-families", "Random problems by family", ["method", "family", *SUMMARY], cells)
    _list_failures(report, found)
    report.table("many-criteria", "The criteria", _criteria(report, found))


def _trials(report: Report, method: str, problems: list[tuple[str, int]]) -> list[Trial]:
    cases = [
        (family, seed, method, 10 if report.quick else most_dimensions(method, family)) for family, seed in problems
    ]
    rows = report.rows("many", trial, cases)
    return [Trial(*row) for row in rows]


def _list_failures(report: Report, found: dict[str, list[Trial]]) -> None:
    cells = [
        [method, each.family, str(each.seed), str(each.dimension), each.label, each.failure]
        for method, trials in found.items()
        for each in trials
        if each.failure
    ]
    header = ["method", "family", "seed", "d", "problem", "why"]
    report.plain_table("many-failures", "Solves without an answer", header, cells, "" if cells else "There were none.")


def _criteria(report: Report, found: dict[str, list[Trial]]) -> list[Row]:
    rows = []
    for method in METHODS:
        counted, most = tally(found[method]), max(each.dimension for each in found[method])
        rows.append(report.coverage(method, f"random problems in up to {most} dimensions", counted, 0.93))
        rows += [counted.worst_criterion(method, 3), counted.answered_criterion(method, 0.95)]
    if report.quick:  # The median of so few says nothing.
        return rows
    return [*rows, Row.between("auto: median error / scale (up to 0.01)", median_width(found["auto"]), 0, 0.01)]
