"""Does the interval that Monte Carlo reports hold the truth? Random problems in 1 to 100 dimensions, default settings.

`python -m validation many` reports on the held-out families. `python -m validation.many` is the tool for tuning.
"""

from __future__ import annotations

import math
import statistics

from ..report import Report
from ..verdicts import Row
from . import deltas
from .families import HELD_OUT, numbered, taken_by
from .trials import (
    SUMMARY,
    Trial,
    by_family,
    delta_summary,
    excesses,
    median_width,
    most_dimensions,
    share_narrow,
    summary,
    tally,
    trial,
)

METHODS = ("regression", "stratified", "nested")
# Up to here `auto` is fd, and beyond it regression.
_FD_DIMENSIONS = 3
# The most that the median error may be, as a share of the scale.
_WIDTHS = {"regression": 0.0025, "stratified": 0.02, "nested": 0.02, "auto": 0.01}
_NOTE = (
    "The errors are at 95%, and a miss is the distance from the truth less the truth's own error. A solve that raises, "
    "or whose error is not finite, has no answer, and its error counts as infinite. A solution that "
    "omits a source of error is judged like any other. The scale is the larger of the value's size and the standard "
    "deviation of the terminal payoff. Each solve's seed follows from its problem's family and seed. A "
    "method gets no problem of a family with a term that it does not take, and more of the others. The median of "
    "reported over true error is of the answers whose truth's own error is at most a tenth of the reported one; the "
    "next column counts them. Times include compiling."
)


def run(report: Report) -> None:
    count = report.count(200, quick=4)
    found = {method: _trials(report, method, numbered(taken_by(method, HELD_OUT), count)) for method in METHODS}
    beyond = [each for each in found["regression"] if each.dimension > _FD_DIMENSIONS]
    within = [(each.family, each.seed) for each in found["regression"] if each.dimension <= _FD_DIMENSIONS]
    found["auto"] = _trials(report, "auto", within) + beyond

    cells = [[method, *summary(trials)] for method, trials in found.items()]
    if beyond:
        cells.append([f"auto, beyond {_FD_DIMENSIONS} dimensions", *summary(beyond)])
    report.plain_table("many-methods", "Random problems by method", ["method", *SUMMARY], cells, _NOTE)
    cells = [[method, *line] for method, trials in found.items() for line in by_family(trials)]
    report.plain_table("many-families", "Random problems by family", ["method", "family", *SUMMARY], cells)
    cells = [[method, *delta_summary(trials)] for method, trials in found.items()]
    report.plain_table("many-deltas", "Delta by method", ["method", *deltas.SUMMARY], cells, deltas.NOTE)
    cells = [[method, *line] for method, trials in found.items() for line in by_family(trials, delta_summary)]
    report.plain_table("many-deltas-families", "Delta by family", ["method", "family", *deltas.SUMMARY], cells)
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
    return rows + _width_criteria(found)


def _width_criteria(found: dict[str, list[Trial]]) -> list[Row]:
    def at_most(label: str, measured: float, most: float) -> Row:
        return Row.between(f"{label} (up to {most})", measured, 0, most)

    def at_least(label: str, share: float, least: float) -> Row:
        return Row.between(f"{label} ({least} or more)", share, least, 1)

    trials = found["regression"]
    excess = statistics.median(excesses(trials) or [math.inf])
    entries = deltas.DeltaTally([each.entries for each in trials])
    return [
        *(at_most(f"{name}: median error / scale", median_width(found[name]), most) for name, most in _WIDTHS.items()),
        at_least("regression: share of errors under 1% of the scale", share_narrow(trials), 0.9),
        at_most("regression: median reported / true error", excess, 5),
        at_least("regression: share of delta's entries given", entries.share_given, 0.8),
        at_most("regression: median error of delta / largest entry", statistics.median(entries.widths or [1]), 0.05),
    ]
