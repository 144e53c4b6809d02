"""Do the errors of Greeks and sensitivities hold the truth? Random problems whose closed forms are differentiated.

`python -m validation greeks` reports on all methods. `python -m validation.greeks` runs one, and lists its misses.
"""

from __future__ import annotations

from ..report import Report
from ..verdicts import Row, Target
from . import fd, lattice, risk, sampled
from .readings import SUMMARY, Reading, by_quantity, share_covered, summary

# For each method: how many problems, and the least share of its numbers that must be covered.
METHODS = {"fd": (560, 0.98), "lattice": (360, 0.98), **dict.fromkeys(sampled.METHODS, (60, 0.93))}


def trial(seed: int, method: str) -> list[Reading]:
    on_grids = {"fd": fd.readings, "lattice": lattice.readings}
    return on_grids[method](seed) if method in on_grids else sampled.readings(seed, method)


def run(report: Report) -> None:
    rows, cells = [], []
    for method, (count, least) in METHODS.items():
        trials = report.rows("greeks", trial, [(seed, method) for seed in range(3 if report.quick else count)])
        for quantity, found in by_quantity([Reading(*each) for one in trials for each in one]).items():
            cells.append([method, quantity, *summary(found)])
            label, enough = f"{method}, {quantity}: share covered ({least} or more)", Target(1, 1 - least)
            rows.append(Row(label, share_covered(found), 0, reference=None if report.quick else enough))
    report.plain_table("greeks", "Against closed forms", ["method", "quantity", *SUMMARY], cells)
    report.table("greeks-criteria", "The criteria", rows, "So few problems cannot judge a share." * report.quick)
    risk.run(report)
