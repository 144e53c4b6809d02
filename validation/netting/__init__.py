"""Do the errors of `xva` cover the truth on random netting sets? No truth comes from a solver of fdbsde.

`python -m validation netting` reports on the held-out seeds. `python -m validation.netting` runs any family or seed.
"""

from __future__ import annotations

import statistics

from ..outcomes import Outcome, Tally
from ..report import Report
from ..verdicts import Row
from .families import FAMILIES, HELD_OUT
from .trials import SUMMARY, Number, Trial, by_family, by_quantity, trial, width_ratios

_NOTE = (
    "A miss is the distance from the truth less the truth's own uncertainty. The errors over the true ones and over "
    "the peak, and the seconds, are medians. The first leaves out a number whose truth is uncertain by over a tenth of "
    "its reported error. A run is a success if it reached the default accuracy."
)


def _criteria(report: Report, trials: list[Trial]) -> list[Row]:
    numbers = [number for each in trials for number in each.numbers]
    tally = Tally([Outcome(each.miss, each.error <= 0.01 * each.peak) for each in numbers])
    ratio = statistics.median(width_ratios(numbers) or [float("inf")])
    return [
        report.coverage("xva", "figures of netting sets", tally, 0.93),
        Row.between("xva: median of reported over true error (up to 5)", ratio, 0, 5),
        Row.between("xva: sets refused or failed (none)", sum(bool(each.message) for each in trials), 0, 0),
    ]


def run(report: Report) -> None:
    seeds = range(HELD_OUT, HELD_OUT + report.count(30, quick=2))
    rows = report.rows("netting", trial, [(family, seed) for family in FAMILIES for seed in seeds])
    trials = [Trial._make([*fields, [Number(*each) for each in numbers]]) for *fields, numbers in rows]
    report.plain_table("netting-families", "By family", ["family", *SUMMARY], by_family(trials), _NOTE)
    report.plain_table("netting-quantities", "By quantity", ["quantity", *SUMMARY], by_quantity(trials))
    if cells := [[each.family, str(each.seed), fault] for each in trials for fault in each.faults()]:
        report.plain_table("netting-failures", "Misses, refusals and failures", ["family", "seed", "what"], cells)
    report.table("netting-criteria", "The criteria", _criteria(report, trials))
